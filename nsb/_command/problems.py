"""The problem that a config describes."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nsb._bridge.saved_prior import WarpedPrior
from nsb._command.config import Config, given, prefixed
from nsb._command.learning import learned_prior
from nsb._command.priors import build_prior, stated_parts
from nsb._data import STORMS, TYPHOONS, Dataset, read_table_problem, read_tracks_problem
from nsb._data.columns.clocks import OwnClock
from nsb._data.snapshots.course import Course
from nsb._data.snapshots.read import read_snapshots_problem
from nsb._exact.mixture import Mixture
from nsb._exact.paper import paper_problem
from nsb._problem.marginals import Deaths, Points
from nsb._problem.problem import Problem
from nsb._util.errors import InputError
from nsb._util.memory import require_memory

_FLAGS = ("header", "stranded")
_READERS: dict[str, Callable[..., Dataset]] = {"table": read_table_problem, "snapshots": read_snapshots_problem}
_SHIPPED = {"storms": str(STORMS), "typhoons": str(TYPHOONS)}
_TYPHOONS_CREDIT = "The typhoons are the JTWC's records, from NOAA NCEI's IBTrACS (Knapp et al. 2010)."
_NEWFOUNDLAND = [10.0, -53.0, 48.0]  # day, lon, lat


@dataclass(frozen=True)
class Case:
    problem: Problem
    arguments: dict[str, Any]
    """The keys of the group `problem`, with the defaults that stood in for null."""
    notes: list[str]
    dataset: Dataset | None = None
    exact: Mixture | None = None
    origins: list[float] | None = None
    """A death whose origins are worth drawing, if the user names none."""
    learned: dict[str, Any] | None = None
    """What the checkpoints keep of a learned prior."""

    @property
    def course(self) -> Course | None:
        return self.dataset if isinstance(self.dataset, Course) else None

    @property
    def clock(self) -> OwnClock:
        return self.course.clock if self.course else OwnClock()


def build_case(config: Config) -> Case:
    name, values, stated = config["problem"]["name"], given(config["problem"]), stated_parts(config["prior"])
    for key, value in values.items():
        flag = key in _FLAGS or (key == "survivors" and name != "table") or (key == "deaths" and name == "mixture")
        if flag != isinstance(value, bool) and (key, value) != ("longitude", False) and key != "death_values":
            wanted = "must" if flag else "cannot"
            raise InputError(f"problem.{key} {wanted} be true or false for problem={name}, but got {value!r}")
    learns = config["prior"]["name"] == "learned"
    if learns and name in ("paper", "mixture"):
        raise InputError(f"prior=learned needs a problem from files, such as problem=tracks, but got problem={name}")
    if name == "paper":
        return _paper(values, stated, config["seed"])
    if name == "mixture":
        return _mixture(values, stated, config["seed"])
    shipped = name in _SHIPPED and values.setdefault("file", _SHIPPED[name]) == _SHIPPED[name]
    read = _READERS.get(name, read_tracks_problem)
    arguments = _with_defaults(read, values)
    dataset = read(**arguments)
    learned, lessons, entry = learned_prior(config, dataset) if learns else (None, [], None)
    prior, choices = build_prior(stated, learned, dataset)
    problem = dataset.problem(prior)
    mapped = shipped and name == "storms" and problem.columns == ("lon", "lat") and problem.horizon >= _NEWFOUNDLAND[0]
    credit = [_TYPHOONS_CREDIT] if shipped and name == "typhoons" else []
    inferred = map(dataset.clock.retold, problem.notes) if isinstance(dataset, Course) else problem.notes
    notes = [*credit, *dataset.summary, *lessons, *inferred, *choices]
    return Case(problem, arguments, notes, dataset, origins=_NEWFOUNDLAND if mapped else None, learned=entry)


def _paper(values: dict[str, Any], stated: dict[str, Any], seed: int) -> Case:
    arguments = _with_defaults(paper_problem, values)
    with prefixed("problem", values):
        problem = paper_problem(**arguments | {"seed": seed})
    if stated:
        prior, _ = build_prior(stated, problem.prior, None)
        starts, died, mass = problem.starts, problem.deaths, problem.killed_mass
        if isinstance(died, Points):
            deaths = Deaths(died.rows[:, 0], died.rows[:, 1:], mass)
        else:
            deaths = Deaths.from_law(died, mass) if died else None  # type: ignore[assignment]
        problem = Problem(prior, _rows(starts), deaths, problem.horizon, killed_mass=mass)
    del arguments["seed"]
    source = f"{values['samples']:,} draws" if "samples" in values else "its densities"
    return Case(problem, arguments, [f"The paper's example, from {source}.", *problem.notes])


def _mixture(values: dict[str, Any], stated: dict[str, Any], seed: int) -> Case:
    if stated:
        raise InputError(
            f"problem=mixture has its own prior, but got prior.{next(iter(stated))}; "
            "use problem.sigma, problem.killing, problem.pull and problem.warp"
        )
    samples, deaths = values.pop("samples", Mixture.samples), values.pop("deaths", True)
    arguments = _with_defaults(Mixture, ({"mass": 0.0} if values.get("killing") == 0 else {}) | values)
    if isinstance(dim := arguments["dim"], int) and isinstance(samples, int):
        needed = 16 * dim * (samples + dim)  # two marginals and two matrices, in float64
        require_memory(needed, f"a mixture of {dim:,} dimensions", "lower problem.dim or problem.samples")
    with prefixed("problem", [*arguments, "samples"]):
        exact = Mixture(**arguments)
        if arguments["warp"]:
            exact.prior = WarpedPrior(**arguments)
        problem = exact.problem(samples, seed)
    notes = [f"A mixture in {exact.dim} dimensions, from {samples:,} draws."]
    if unknown := not deaths and problem.deaths is not None:
        problem = Problem(
            problem.prior, _rows(problem.starts), survivors=_rows(problem.survivors), killed_mass=problem.killed_mass
        )
        notes.append("Without its deaths the exact bridge is not known, so there is no path error.")
    arguments |= {"samples": samples, "deaths": deaths}
    return Case(problem, arguments, [*notes, *problem.notes], exact=None if unknown else exact)


def _with_defaults(function: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    arguments = {name: values.get(name, each.default) for name, each in inspect.signature(function).parameters.items()}
    for name, value in arguments.items():
        if value is inspect.Parameter.empty:
            raise InputError(f"problem.{name} must be given")
    return arguments


def _rows(marginal: Any) -> Any:
    return marginal.rows if isinstance(marginal, Points) else marginal
