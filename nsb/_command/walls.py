"""The walls and the currents that a config describes."""

import inspect
from collections.abc import Callable
from typing import Any

from nsb._command.config import Config, prefixed
from nsb._command.references import imported
from nsb._geometry.grid_drift import GridDrift
from nsb._geometry.wall import Wall
from nsb._util.errors import InputError

_KINDS: dict[str, Callable[..., Wall]] = {
    "plane": Wall.plane,
    "ball": Wall.ball,
    "box": Wall.box,
    "mask": Wall.from_mask,
    "shapes": Wall.from_shapes,
    "function": Wall,
}
_COASTS = "absorbing", "reflecting", "none"


def stated_walls(entries: Any) -> list[Wall]:
    if not isinstance(entries, list) or not all(isinstance(each, dict) for each in entries):
        raise InputError(f"prior.walls must be a list such as [{{kind: box, low: -1, high: 1}}], but got {entries!r}")
    return [wall_of(each, f"prior.walls[{k}]") for k, each in enumerate(entries)]


def wall_of(entry: dict[str, Any], key: str) -> Wall:
    """Its keys are the arguments of its kind's constructor, with `file` for a mask or for shapes."""
    arguments = dict(entry)
    if not isinstance(kind := arguments.pop("kind", None), str) or kind not in _KINDS:
        raise InputError(f"{key} needs a kind, one of {', '.join(_KINDS)}, but got {kind!r}")
    own = {"file" if name == kind else name: each for name, each in inspect.signature(_KINDS[kind]).parameters.items()}
    known = list(dict.fromkeys([*(name for name in own if name != "options"), "tolerance", "coordinates"]))
    if unknown := [name for name in arguments if name not in known]:
        raise InputError(f"{key} has no key {unknown[0]!r}; a wall of the kind {kind} takes {', '.join(known)}")
    needed = (name for name, each in own.items() if each.default is each.empty and name != "options")
    if missing := [name for name in needed if name not in arguments]:
        raise InputError(f"{key} needs {' and '.join(missing)}")
    if kind == "function":
        arguments["distance"] = imported(f"{key}.distance", arguments["distance"])
    try:
        return _KINDS[kind](**{kind if name == "file" else name: value for name, value in arguments.items()})
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def stated_currents(values: Config) -> tuple[GridDrift, list[Wall]]:
    """Those of prior=currents, and their coast."""
    keys = [key for key in ("u", "v", "time_unit", "start", "coordinates") if key in values]
    with prefixed("prior", [*keys, "tolerance"]):
        drift = GridDrift(values["file"], **{key: values[key] for key in keys})
        coast = values.get("coast", "absorbing" if drift.currents.land.any() else "none")
        if coast not in _COASTS:
            raise InputError(f"prior.coast must be one of {', '.join(_COASTS)}, but got {coast!r}")
        return drift, [] if coast == "none" else [drift.coast(coast == "absorbing", values.get("tolerance"))]
