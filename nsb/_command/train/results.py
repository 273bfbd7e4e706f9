"""What a run makes of its finished bridge: scores, figures, origins and densities."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nsb._bridge.bridge import Bridge
from nsb._bridge.intervals import LEFT_OUT
from nsb._bridge.report import Report
from nsb._command.config import Config, flatten
from nsb._command.train.holdout import holdout_lines, holdout_score, on_both_clocks
from nsb._command.train.problems import Case
from nsb._data import write_table
from nsb._problem.releases import Releases
from nsb._util.errors import InputError

_PARTICLES = 2000
_SOURCES = 8  # that the summary lists
_GRID = {1: 401, 2: 101}  # points along each axis
_MARGIN = 0.25  # of the grid beyond the particles, as a share of their range


class Results:
    """Made before training, so that a request that does not fit the problem is refused in time."""

    def __init__(self, config: Config, case: Case) -> None:
        self.case, self.figures = case, config["figures"]
        self.death = case.origins if config["origins"] is None else config["origins"]
        problem = case.problem
        if self.death and len(self.death) != 1 + problem.dim:
            raise InputError(f"origins must be a time and then {problem.dim} coordinate(s), but got {self.death}")
        self.times = _elapsed(config["densities"] or [], "densities", case)
        if self.death:
            self.death = _elapsed(self.death[:1], "origins", case) + self.death[1:]
        self.figure, known = config["objective"], _figures(case)
        if self.figure not in known:
            raise InputError(f"objective must be one of {', '.join(known)}, but got {self.figure!r}")

    def objective(self, report: dict[str, Any]) -> float:
        """NaN if the run could not measure it, which a sweeper takes as a failed trial."""
        value = flatten(report).get(self.figure)
        return math.nan if value is None else float(value)

    def report(self, bridge: Bridge) -> dict[str, Any]:
        report, exact, dataset = asdict(bridge.report), self.case.exact, self.case.dataset
        if isinstance(starts := self.case.problem.starts, Releases) and starts.labels:
            report["sources"] = {str(label): share for label, share in bridge.sources.items()}
        if exact is not None:
            with _optional("the path error"):
                reference = exact.reference()
                score = reference.score(bridge)
                report |= {"path_error": score.path_error, "drift_error": score.drift_error, "exact_kl": reference.kl}
        if dataset is not None and dataset.tracks is not None:
            with _optional("the mid-life score"):
                from nsb._verdict.midlife import midlife_score

                if midlife := midlife_score(bridge, dataset):
                    report["midlife"] = midlife
        if course := self.case.course:
            for each in report["snapshots"] or []:
                each |= on_both_clocks(course, each["time"])
            if course.withheld:
                with _optional("the score of the held-out snapshot"):
                    report["holdout"] = holdout_score(bridge, course, course.withheld)
        return report

    def write(self, bridge: Bridge, folder: Path) -> dict[str, Path]:
        files: dict[str, Path] = {}
        origins, densities = folder / "origins.csv", folder / "densities.csv"
        if self.death:
            with _optional(origins.name):
                starts = bridge.origins(self.death[0], self.death[1:], _PARTICLES)
                write_table([dict(zip(bridge.columns, starts.T.numpy(), strict=True))], origins)
                files[origins.name] = origins
        if self.times:
            with _optional(densities.name):
                write_table(self._densities(bridge), densities)
                files[densities.name] = densities
        if self.figures:
            with _optional("the figures"):
                from nsb._plots import draw_origins, draw_run

                files |= draw_run(bridge, self.case.problem, folder, self.case.dataset)
                if self.death:
                    files["origins"] = draw_origins(bridge, self.death[0], self.death[1:], folder, self.case.dataset)
        return files

    def _densities(self, bridge: Bridge) -> Iterator[dict[str, Any]]:
        paths = bridge.sample(_PARTICLES, self.times)
        grid = _grid(paths.positions.flatten(0, 1)) if bridge.dim in _GRID else None
        for t, places in zip(paths.times.tolist(), paths.positions, strict=True):
            x = places[paths.death_time > t].double() if grid is None else grid
            if len(x):
                times = x.new_full((len(x),), t + bridge.clock.origin)
                table = {_apart(bridge.clock.column, bridge): times, **dict(zip(bridge.columns, x.T, strict=True))}
                for field in (bridge.log_density, bridge.log_phi, bridge.log_lambda_hat):
                    table[_apart(field.__name__, bridge)] = field(t, x)
                yield {name: column.numpy() for name, column in table.items()}


def summary(bridge: Bridge, report: dict[str, Any]) -> str:
    lines = [str(bridge.report)]
    shares = sorted(report.get("sources", {}).items(), key=lambda each: -each[1])
    lines += [f"{f'source {label}':<15} {share:.4f} of the starts" for label, share in shares[:_SOURCES]]
    if "path_error" in report:
        lines.append(f"path error      {report['path_error']:.2%} (drift error {report['drift_error']:.2%})")
    if "midlife" in report:
        lines.append(f"mid-life        {report['midlife']['energy_distance']:.3g} in energy distance from the tracks")
    if "holdout" in report:
        lines += holdout_lines(report["holdout"])
    if bridge.replicates:
        lines.append(f"error bars      from {len(bridge.replicates)} replicates. {LEFT_OUT}")
    return "\n".join(lines)


def _elapsed(times: list[float], key: str, case: Case) -> list[float]:
    clock, horizon = case.problem.clock, case.problem.horizon
    elapsed = [clock.elapsed(t, key) for t in times]
    if not all(0 <= t <= horizon for t in elapsed):
        raise InputError(
            f"{key} needs times from {clock.origin:g} to the horizon {clock.own(horizon):g}, but got {times}"
        )
    return elapsed


def _figures(case: Case) -> list[str]:
    """The numbers that the report of this case can have."""
    names = [each.name for each in fields(Report) if not each.name.endswith(("reasons", "directions", "snapshots"))]
    if case.exact is not None:
        names += ["path_error", "drift_error"]
    if case.dataset is not None and case.dataset.tracks is not None:
        names += ["midlife.energy_distance", "midlife.held_out_energy_distance"]
    if case.course and case.course.withheld:
        names += ["holdout.energy_distance", "holdout.w1"]
    return names


def _grid(places: Tensor) -> Tensor:
    low, high = places.double().aminmax(dim=0)
    margin, dim = _MARGIN * (high - low), places.shape[1]
    axes = [torch.linspace(a, b, _GRID[dim], dtype=low.dtype) for a, b in zip(low - margin, high + margin, strict=True)]
    return torch.cartesian_prod(*axes).reshape(-1, dim)


def _apart(name: str, bridge: Bridge) -> str:
    return _apart(f"{name}_", bridge) if name in bridge.columns else name


@contextmanager
def _optional(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the bridge is saved by now, and the run is worth finishing without this
        print(f"warning: could not make {what}: {type(error).__name__}: {error}", file=sys.stderr)
