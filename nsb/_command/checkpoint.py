"""A checkpoint: the solver's state between two rounds, and what the run must share with one that resumes it."""

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nsb._bridge.saved_prior import differences, probe
from nsb._command.config import FILES, Config, flatten, full_key
from nsb._command.problems import Case
from nsb._fitting.solver import Solver
from nsb._util.archive import Archive
from nsb._util.errors import InputError

_ARCHIVE = Archive("checkpoint", version=2)
_DATA = {
    "starts": ("starts", "start_weights"),
    "deaths": ("death_times", "death_places", "death_weights", "death_cell"),
    "survivors": ("survivors", "survivor_weights"),
}


class Checkpoints:
    """Writes the checkpoints of one solver, and tells whether a checkpoint is one of its own."""

    def __init__(self, config: Config, case: Case, solver: Solver, processes: int) -> None:
        self.solver, self.prior, self.units = solver, case.problem.prior, solver.scaled.dynamics.units
        # Files and functions may move, so they are known by their content and their values.
        problem = {key: value for key, value in case.arguments.items() if not _is_file(key, value)}
        prior = {key: value for key, value in config["prior"].items() if isinstance(value, int | float | list)}
        settings = {full_key(key): value for key, value in asdict(solver.settings).items()}
        self.identity: dict[str, Any] = {
            "settings": {"problem": config["problem"]["name"], "seed": solver.seed, "processes": processes}
            | flatten({"problem": problem, "prior": prior})
            | settings,
            "data": {part: _digest(case.dataset, names) for part, names in _DATA.items()} if case.dataset else {},
            "probes": probe(self.prior, self.units, solver.scaled.kept_starts.rows),
            "units": asdict(self.units),
            "threads": torch.get_num_threads(),
        }

    def write(self, path: Path) -> None:
        _ARCHIVE.write(path, {**self.identity, "solver": self.solver.snapshot()})

    def changes(self, path: Path) -> list[str]:
        """How this run differs from the one that wrote the checkpoint."""
        then, now = _ARCHIVE.read(path), self.identity
        with _ARCHIVE.blaming(path):
            # A run that began in format 1 had other defaults, and keeps them.
            free = {full_key(key) for key in asdict(self.solver.settings).keys() - self.solver.stated}
            free = free if "shape" not in then["solver"] or then.get("inherited") else set()
            found = [
                f"{key} was {value!r} and is now {now['settings'][key]!r}"
                for key, value in then["settings"].items()
                if key not in free and now["settings"].get(key, value) != value
            ]
            found += [f"the {part} have changed" for part in now["data"] if now["data"][part] != then["data"].get(part)]
            found = found or differences(self.prior, then["probes"])
            if not found and not self._has_units(then["units"]):
                found.append("this version of nsb scales the data differently")
            return found

    def restore(self, path: Path) -> int:
        """Put the solver where the checkpoint is, and return the number of threads with which that was reached."""
        if found := self.changes(path):
            raise InputError(f"cannot resume the run in {path.parent}: {'; '.join(found)}. Undo that, or change out=")
        then = _ARCHIVE.read(path)
        with _ARCHIVE.blaming(path):
            settings = {key: then["settings"][full_key(key)] for key in asdict(self.solver.settings)}
            self.solver.restore({"settings": settings} | then["solver"])
            self.identity["settings"] |= {full_key(key): value for key, value in settings.items()}
            self.identity["inherited"] = "shape" not in then["solver"] or then.get("inherited", False)
            return int(then["threads"])

    def _has_units(self, then: dict[str, Any]) -> bool:
        gaps = torch.stack([then["shift"] - self.units.shift, then["scale"] - self.units.scale]) / self.units.scale
        return bool(gaps.abs().max() < 1e-3)  # another processor rounds differently


def _is_file(key: str, value: Any) -> bool:
    return f"problem.{key}" in FILES and not isinstance(value, bool)


def _digest(dataset: Any, names: tuple[str, ...]) -> str:
    digest = hashlib.sha256()
    for name in names:
        if (array := getattr(dataset, name)) is not None:
            digest.update(f"{name}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
