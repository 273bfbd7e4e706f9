"""Opening NetCDF, HDF5 and Zarr, whose libraries are optional."""

import importlib.util
import json
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nsb._util.errors import InputError

NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def kind_of(file: Any) -> str | None:
    """The extra that reads this file or object: anndata, xarray, or None for a table."""
    if not isinstance(file, str | os.PathLike):
        classes = ("anndata", "AnnData"), ("xarray", "Dataset")
        return next((key for key, name in classes if isinstance(file, getattr(sys.modules.get(key), name, ()))), None)
    try:
        path = Path(os.path.expanduser(file))
        if path.suffix.lower() == ".h5ad":
            return "anndata"
        if any((path / name).is_file() for name in (".zgroup", "zarr.json")):
            return "anndata" if (path / "obs").is_dir() and (path / "var").is_dir() else "xarray"
        with path.open("rb") as stream:
            head = stream.read(2**16) if path.is_file() else b""
    except (OSError, ValueError):  # the reader of tables says why
        return None
    if head[:4] not in NETCDF:
        return None
    return "anndata" if b"encoding-type" in head or b"obsm\0" in head else "xarray"


@contextmanager
def reading(path: Path, key: str, *modules: str) -> Iterator[None]:
    """Name the file, and the setting `key` that gave it, in any failure. The first module is also the extra's name."""
    if not os.path.exists(path):
        raise InputError(f"{path} ({key}) does not exist; looked for {path.absolute()}")
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise InputError(f"{path} needs {module}; in nsb's checkout, run pip install '.[{modules[0]}]'")
    try:
        for metadata in (*path.rglob(".zarray"), *path.rglob("zarr.json"), *path.glob(".zmetadata")) if modules else ():
            if re.search(r'"(id|name)": "[\w.]*pickle"', json.dumps(json.loads(metadata.read_bytes()))):
                raise InputError(f"{metadata.parent} is pickled, and nsb unpickles nothing; save it as numbers or text")
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"{path} ({key}) cannot be read: {str(error) or type(error).__name__}") from error
