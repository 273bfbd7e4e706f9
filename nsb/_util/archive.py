"""Tensors and plain containers in one safetensors file, with a version and a checksum. See docs/format.md."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from nsb._util.errors import InputError
from nsb._util.files import write_whole

_KEY = "nsb"  # the only key of the metadata, since safetensors writes several in a random order


@dataclass(frozen=True)
class Archive:
    """One kind of file, and the newest version of it."""

    kind: str
    version: int

    def write(self, path: Path, tree: dict[str, Any]) -> None:
        tensors: dict[str, Tensor] = {}
        content = _pack(tree, "", tensors)
        header = {"kind": self.kind, "version": self.version, "sha256": _digest(content, tensors), "content": content}
        write_whole(path, safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))

    def read(self, path: Path) -> dict[str, Any]:
        """The tree, with the file's `version` as one more entry."""
        try:
            with path.open("rb"), safetensors.safe_open(path, "pt") as file, self.blaming(path):
                header = json.loads((file.metadata() or {}).get(_KEY, "{}"))
                self._check(header, path)
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (it is not a dict)
                if header["sha256"] != _digest(header["content"], tensors):
                    raise InputError(f"{path} is damaged: its checksum does not match its content")
                return _unpack(header["content"], tensors) | {"version": header["version"]}
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror or error}") from error
        except safetensors.SafetensorError as error:
            raise InputError(f"{path} is truncated, damaged or not an nsb {self.kind} ({error})") from error

    @contextmanager
    def blaming(self, path: Path) -> Iterator[None]:
        """Report content that does not fit this kind of file."""
        try:
            yield
        except InputError:
            raise
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"{path} is damaged, or not a {self.kind} that this nsb can use ({cause})") from error

    def _check(self, header: dict[str, Any], path: Path) -> None:
        if header.get("kind") != self.kind:
            found = f"an nsb {header['kind']}" if "kind" in header else "a safetensors file of another program"
            raise InputError(f"{path} is not an nsb {self.kind}, but {found}")
        if header["version"] > self.version:
            raise InputError(
                f"{path} has format version {header['version']}, which is newer than the version {self.version} "
                "that this nsb reads; upgrade nsb"
            )


def _pack(value: Any, name: str, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, Tensor):
        tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        # A transposed matrix multiplies with other rounding, so resuming bit for bit needs the layout too.
        strides = value.stride()
        return {"$tensor": name, "order": sorted(range(value.ndim), key=lambda axis: -strides[axis])}
    if isinstance(value, dict):
        packed = {key: _pack(each, f"{name}/{key}", tensors) for key, each in value.items()}
        return packed if all(isinstance(key, str) for key in packed) else {"$items": list(packed.items())}
    if isinstance(value, list | tuple):
        return [_pack(each, f"{name}/{i}", tensors) for i, each in enumerate(value)]
    return value.item() if hasattr(value, "item") else value


def _unpack(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [_unpack(each, tensors) for each in value]
    if not isinstance(value, dict):
        return value
    if "$tensor" in value:
        stored = tensors[value["$tensor"]]
        return torch.empty_permuted(stored.shape, value["order"], dtype=stored.dtype, device="cpu").copy_(stored)
    return {key: _unpack(each, tensors) for key, each in value.get("$items", value.items())}


def _digest(content: Any, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(content).encode())
    for _, tensor in sorted(tensors.items()):
        digest.update(f"{tensor.numpy().dtype}{list(tensor.shape)}".encode())
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()
