"""A checkpoint: the solver's state between two rounds, and what the run must share with one that resumes it."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from nsb._bridge.saved_prior import differences, probe
from nsb._fitting.likeness import alike, changed_data
from nsb._fitting.old_checkpoints import resume_format_1_or_2, resume_format_3
from nsb._fitting.saved_state import pack_state, unpack_state
from nsb._fitting.solver import Solver
from nsb._networks.network import Shape
from nsb._problem.marginals import Law, Points
from nsb._problem.problem import Problem
from nsb._problem.releases import Releases
from nsb._util.archive import Archive
from nsb._util.errors import InputError
from nsb._util.random import private_randomness

_ARCHIVE = Archive("checkpoint", version=4)
_DRAWS = 64  # by which a law is known


class Checkpoints:
    """Writes the checkpoints of one solver, and tells whether a checkpoint is one of its own.

    Args:
        solver: Its seed, settings, prior and scaling must stay the same.
        stated: Plain values that must too, by the names under which the user gives them.
        data: A checksum of each marginal.
        key: The user's name for a setting of the solver.
    """

    def __init__(
        self, solver: Solver, stated: dict[str, Any], data: dict[str, str], key: Callable[[str], str] = str
    ) -> None:
        self.solver, self.key = solver, key
        self.former: dict[str, str | None] = {}  # the checksums of format 2, where they differ; None if unknown
        self.replicates: list[dict[str, Any]] = []  # packed, once the solver is done
        self.prior = solver.scaled[0].dynamics.prior
        self.units = [leg.dynamics.units for leg in solver.scaled]
        whole = replace(self.units[0], horizon=solver.scaled[-1].end)
        settings = {key(name): value for name, value in asdict(solver.settings).items()}
        self.identity: dict[str, Any] = {
            "settings": {"seed": solver.seed} | stated | settings,
            "data": data,
            "probes": probe(self.prior, whole, solver.starts.rows),
            "units": asdict(self.units[0]),
            "later_units": [asdict(each) for each in self.units[1:]],
            "threads": torch.get_num_threads(),
        }
        if solver.make is not None:
            self.identity["own_network"] = True

    @classmethod
    def of(cls, solver: Solver, problem: Problem) -> Self:
        """For a problem that is known only by its content."""
        stated = {"horizon": problem.horizon, "killed_mass": problem.killed_mass, "columns": list(problem.columns)}
        data = {name: _checksum(getattr(problem, name)) for name in ("starts", "deaths", "survivors")}
        if problem.snapshots:
            data["snapshots"] = str([(t, _checksum(rows), problem.alive[t]) for t, rows in problem.snapshots.items()])
        if problem.prior.births != 0:
            stated |= {"alive at the horizon": problem.alive.get(problem.horizon), "free deaths": problem.free_deaths}
        if isinstance(problem.starts, Releases):
            stated |= {"sources": problem.starts.labels, "fit_sources": problem.starts.fitted}
        checkpoints = cls(solver, stated, data)
        if problem.censored:  # format 2 rounded Kaplan–Meier's weights otherwise, and the killed mass vouches for them
            checkpoints.former["deaths"] = None
        return checkpoints

    def write(self, path: Path) -> None:
        progress = {"solver": pack_state(self.solver.state), "replicates": self.replicates}
        _ARCHIVE.write(path, self.identity | progress)

    def changes(self, path: Path) -> list[str]:
        """How this run differs from the one that wrote the checkpoint."""
        return self._changes(_ARCHIVE.read(path), path)

    def _changes(self, then: dict[str, Any], path: Path) -> list[str]:
        now = self.identity
        with _ARCHIVE.blaming(path):
            if ("problem" in then["settings"]) != ("problem" in now["settings"]):
                return ["it was begun by " + ("nsb-train" if "problem" in then["settings"] else "nsb.fit")]
            if then.get("own_network") != now.get("own_network"):
                return ["it was begun with " + ("your own network" if "own_network" in then else "nsb's own network")]
            free = {self.key(key) for key in asdict(self.solver.settings).keys() - self.solver.stated}
            free = free if then["version"] < 4 else set()  # those formats had other defaults
            found = [
                f"{key} was {value!r} and is now {now['settings'][key]!r}"
                for key, value in then["settings"].items()
                if key not in free and not alike(now["settings"].get(key, value), value)
            ]
            changed = changed_data(now["data"], then["data"], self.former if then["version"] < 3 else {})
            found += [f"the {part} have changed" for part in changed]
            found = found or differences(self.prior, then["probes"])
            if not found and not self._has_units([then["units"], *then.get("later_units", [])]):
                found.append("this version of nsb scales the data differently")
            return found

    def restore(self, path: Path) -> int:
        """Put the solver where the checkpoint is, and return the number of threads with which that was reached."""
        then = _ARCHIVE.read(path)
        if found := self._changes(then, path):
            raise InputError(f"cannot resume the run in {path.parent}: {'; '.join(found)}. Undo that, or change out=")
        with _ARCHIVE.blaming(path):
            state = then["solver"]
            if then["version"] > 3:
                self.solver.state = unpack_state(self.solver, state)
            elif then["version"] == 3:
                resume_format_3(self.solver, state)
            else:
                width, depth, experts = (then["settings"][self.key(key)] for key in ("width", "depth", "experts"))
                resume_format_1_or_2(self.solver, state, Shape.of(len(self.solver.columns), width, depth, experts))
            self.replicates = then.get("replicates", [])
            return int(then["threads"])

    def _has_units(self, stored: list[dict[str, Any]]) -> bool:
        pairs = zip(stored, self.units, strict=True)
        gaps = [torch.stack([then["shift"] - now.shift, then["scale"] - now.scale]) / now.scale for then, now in pairs]
        return bool(torch.cat(gaps).abs().max() < 1e-3)  # another processor rounds differently


def read_entry(path: Path, name: str) -> Any:
    """What a caller added to the `identity` of this checkpoint, or None."""
    return _ARCHIVE.read(path).get(name)


def digest(arrays: Mapping[str, np.ndarray | None]) -> str:
    found = hashlib.sha256()
    for name, array in arrays.items():
        if array is not None:
            found.update(f"{name}{array.shape}".encode())
            found.update(np.ascontiguousarray(array).data)
    return found.hexdigest()


def _checksum(marginal: Points | Law | None) -> str:
    if isinstance(marginal, Law):
        with private_randomness():
            return digest({"draws": marginal.sample(_DRAWS).float().numpy()})
    parts = {name: getattr(marginal, name, None) for name in ("rows", "weights", "cell", "on_wall", "times", "sources")}
    return digest({name: None if part is None else part.numpy() for name, part in parts.items()})
