"""NetCDF or Zarr as a Sheet, in each of CF's layouts of trajectories: one alone, multidimensional, or ragged."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from nsb._data.files import limits
from nsb._data.files.layouts import Index, is_of_tracks, ragged_dimensions, track_dimension
from nsb._data.files.sheet import Sheet
from nsb._data.files.variables import as_column, attributes_of, out_of_range, unwritten
from nsb._spelling import cf
from nsb._spelling.names import EVENT
from nsb._util.errors import InputError
from nsb._util.names import fold, positions
from nsb._util.stores import reading

_LABEL = re.compile(r"(?i)trajectory|id|pid|(traj|trajectory|particle|track|drifter)[ _.-]?id")
_AS_WRITTEN: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}  # xarray refuses some units of time
_GLIMPSE = 32  # cells along each dimension, by which a variable is taken for codes
_MOST_CODES = 50_000_000  # values that are loaded only to be looked at

Variables = dict[str, Any]


class Wanted(NamedTuple):
    """The names that the user has given, in any letter case."""

    columns: Sequence[str] = ()
    ids: Sequence[str] = ()  # variables or dimensions
    clocks: Sequence[str] = ()
    others: Sequence[str] = ()


def read_trajectories(file: Any, key: str, wanted: Wanted) -> Sheet:
    """A row for each observation that has a position, in the wanted coordinates or else in the file's own.

    Only the variables that have a role, are wanted or may be codes are loaded. One is always marked as the id.
    """
    if not isinstance(file, str | os.PathLike):
        return _flattened("the dataset", _unpacked(file), wanted)
    path = Path(os.path.expanduser(file))
    with reading(path, key, "xarray", "zarr" if path.is_dir() else "netCDF4"):
        import xarray

        how: dict[str, Any] = {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
        with xarray.open_dataset(path.absolute(), create_default_indexes=False, **how | _AS_WRITTEN) as data:
            return _flattened(str(path), data, wanted)


def _unpacked(data: Any) -> Any:
    """A Dataset may have been opened with its values as they are stored."""
    import xarray

    packing = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
    packed = any(packing & each.attrs.keys() for each in data.variables.values())
    return xarray.decode_cf(data, **_AS_WRITTEN) if packed else data


def _flattened(file: str, data: Any, wanted: Wanted) -> Sheet:
    every = {str(name): each for name, each in data.variables.items()}
    places = _places(file, every, wanted.columns)
    dims = every[places[0]].dims
    limits.check(file, every[places[0]].size, limits.ROWS, "rows")
    placed, invalid = _positions(file, {name: every[name] for name in places})
    rows = np.flatnonzero(placed)
    index = dict(zip(dims, np.unravel_index(rows, placed.shape), strict=True))
    if len(dims) == 1:
        along = _along(every, index)
        lacking = _time(along, wanted) is None or _label(along, index, wanted) is None
        index |= ragged_dimensions(file, every, index, guess=lacking)
    variables = _along(every, index)
    _refuse_unlinked(file, every, [*variables, *index], dims, wanted)

    notes = [f"{file}: the rows count along {' and then '.join(dims[::-1])}, and padding is skipped."]
    label = _label(variables, index, wanted) or _by_layout(file, variables, index, placed, wanted, notes)
    attributes = _attributes(variables) | {label: {"cf_role": "trajectory_id"}}
    used = _used(variables, attributes, wanted, len(rows))
    limits.check_shape(file, len(rows), len(used))
    columns = dict.fromkeys(variables, pa.nulls(len(rows)))
    for name in used:
        columns[name] = as_column(variables[name], variables[name].values[tuple(map(index.get, variables[name].dims))])
    for name in (label, *_found(wanted.ids, list(index))):
        columns.setdefault(name, pa.array(index.get(name, 0 * rows)))

    sheet = Sheet(file, list(columns), [pa.chunked_array([each]) for each in columns.values()], notes=notes)
    sheet.row_numbers, sheet.attributes = rows + 1, attributes
    sheet = sheet.without(invalid.ravel()[rows], "with a position outside its valid range")
    for name in cf.role(attributes, "time"):
        sheet = sheet.without(np.array(sheet.columns[sheet.names.index(name)].is_null()), "with no time")
    return sheet


def _found(wanted: Sequence[str], names: list[str]) -> list[str]:
    """Those of the wanted names that are there, as they are spelt there."""
    return [names[order[0]] for each in wanted if (order := positions([each], names))]


def _along(variables: Variables, index: Index) -> Variables:
    """The variables that have a value for each row."""
    return {name: each for name, each in variables.items() if each.ndim and set(each.dims) <= set(index)}


def _attributes(variables: Variables) -> dict[str, cf.Attributes]:
    """The largest variables come first, so that the time of the rows is found before one of release."""
    return {name: attributes_of(each) for name, each in sorted(variables.items(), key=lambda item: -item[1].size)}


def _places(file: str, variables: Variables, wanted: Sequence[str]) -> list[str]:
    """The coordinates, whose dimensions are those of the observations. A second sensor may have others."""
    lasting = {each.dims for each in variables.values() if "sample_dimension" in attributes_of(each)}
    for ndim in (2, 1):
        tier = _attributes({name: each for name, each in variables.items() if each.ndim == ndim})
        tier = {name: own for name, own in tier.items() if variables[name].dims not in lasting}
        if found := _found(wanted, list(tier)) or cf.role(tier, "x") + cf.role(tier, "y"):
            return [name for name in found if set(variables[name].dims) == set(variables[found[0]].dims)]
    raise InputError(f"{file} has no lon and lat, or x and y; set problem.columns to some of {list(variables)}")


def _positions(file: str, places: Variables) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the cells that are no padding, and of those whose position the file calls invalid."""
    dims = next(iter(places.values())).dims
    # A height or a property may run on where the place on the map is padding.
    on_map = {name: each for name, each in places.items() if cf.compass_of(name, attributes_of(each))}
    gaps, outside = [], []
    for each in (on_map or places).values():
        values = each.transpose(*dims).values
        gaps.append(unwritten(each, values))
        outside.append(out_of_range(each, values))
    placed = ~np.all(gaps, axis=0)
    invalid = np.any(outside, axis=0)
    if not (placed & ~invalid).any():
        raise InputError(f"{file} has no position: {', '.join(places)} hold only fill values, or ones out of range")
    return placed, invalid


def _time(variables: Variables, wanted: Wanted) -> Any:
    names = _found(wanted.clocks, list(variables)) or cf.role(_attributes(variables), "time")
    return variables[names[0]] if names else None


def _label(variables: Variables, index: Index, wanted: Wanted) -> str | None:
    """The variable or the dimension that the user or the file names as the id."""
    if wanted.ids:
        return next(iter(_found(wanted.ids, [*index, *variables])), None)
    declared = cf.role(_attributes(variables), "id")
    return next(iter(declared + [name for name in variables if _LABEL.fullmatch(name)]), None)


def _by_layout(
    file: str, variables: Variables, index: Index, placed: np.ndarray, wanted: Wanted, notes: list[str]
) -> str:
    """The dimension of the tracks, or a new name if the whole file is one."""
    time = _time(variables, wanted)
    first, *groups = index
    if placed.ndim == 2:
        found = track_dimension(file, list(index), placed, time)
    elif groups and time is not None and time.dims == (groups[0],):
        raise InputError(
            f"{file} has its rows grouped by {groups[0]!r}, but nothing says which particle each is; set problem.id "
            f"to one of {[name for name, each in variables.items() if each.dims == (first,)]}"
        )
    elif groups or is_of_tracks(first):
        found = groups[0] if groups else first
    else:
        advice = "if it holds several, set problem.id to the variable that tells them apart"
        notes.append(f"Warning: {file} has no variable or dimension for the tracks, so it is read as one; {advice}.")
        return "trajectory"
    notes.append(f"{file}: each entry of the dimension {found!r} is a track (problem.id).")
    return found


def _refuse_unlinked(file: str, every: Variables, linked: list[str], dims: tuple[str, ...], wanted: Wanted) -> None:
    """`linked` has the variables and the dimensions that give each row a value."""
    unlinked = [name for name in (*wanted.ids, *wanted.clocks) if not _found([name], linked)]
    for name in _found(unlinked, list(every)):
        raise InputError(
            f"{file} has {name!r} along {list(every[name].dims)}, but its positions along {list(dims)}, and no "
            "variable counts the rows of each entry; save it with one value for each position"
        )
    for name in set(unlinked) & set(wanted.ids):
        has = list(dict.fromkeys(linked))
        raise InputError(f"{file} has no variable or dimension {name!r} (problem.id); it has {has}")


def _used(variables: Variables, attributes: dict[str, cf.Attributes], wanted: Wanted, rows: int) -> list[str]:
    named = {fold(name) for names in wanted for name in names}
    roles = {name for kind in ("id", "time", "x", "y", "z") for name in cf.role(attributes, kind)}
    roles |= {name for name, own in attributes.items() if own.keys() & {"cf_role", "flag_meanings", "flag_values"}}
    used = [name for name in variables if fold(name) in named or name in roles or EVENT.search(name)]
    codes = [name for name, each in variables.items() if name not in used and _may_be_codes(each)]
    return used + codes[: _MOST_CODES // rows]


def _may_be_codes(variable: Any) -> bool:
    """Whole numbers may mark fates, bad fixes or a track's parent, under any name."""
    if variable.dtype.kind != "f":
        return variable.dtype.kind in "biu"
    values = variable[(slice(_GLIMPSE),) * variable.ndim].values
    return not (values[np.isfinite(values)] % 1).any()
