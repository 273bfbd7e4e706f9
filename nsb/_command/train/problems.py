"""The problem that a config describes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nsb._bridge.saved_prior import WarpedPrior
from nsb._command.config import Config, prefixed, settings
from nsb._command.train.account import Account, lines, of_dataset, of_problem
from nsb._command.train.data import BUILT_IN, read_data, stated_keys, with_defaults
from nsb._command.train.learning import learned_prior
from nsb._command.train.priors import build_prior, stated_parts
from nsb._command.train.resumed import resumed_entry
from nsb._data import Dataset
from nsb._data.snapshots.course import Course
from nsb._exact.mixture import Mixture
from nsb._exact.paper import paper_problem
from nsb._problem.marginals import Deaths, Points
from nsb._problem.prior import is_immortal
from nsb._problem.problem import Problem
from nsb._util.errors import InputError
from nsb._util.memory import require_memory

_CREDITS = {
    "typhoons": "The typhoons are the JTWC's records, from NOAA NCEI's IBTrACS (Knapp et al. 2010).",
    "genes": "The cells are simulated, by Sha et al. (2024) and Zhang et al. (2025).",
}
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
    def account(self) -> Account:
        if self.dataset is None:
            return of_problem(self.problem, self.notes)
        return of_dataset(self.dataset, is_immortal(self.problem.prior), self.problem)


def build_case(config: Config, say: Callable[[str], None] = lambda line: None) -> Case:
    name, stated = config["problem"]["name"], stated_parts(config["prior"])
    learns = config["prior"]["name"] == "learned"
    if learns and name in BUILT_IN:
        raise InputError(f"prior=learned needs a problem from files, such as problem=tracks, but got problem={name}")
    if name in BUILT_IN:
        return (_paper if name == "paper" else _mixture)(stated_keys(config), stated, config["seed"])
    dataset, arguments, shipped = read_data(config)
    learned, lessons, entry = learned_prior(config, dataset) if learns else (None, [], None)
    probes = resumed_entry(config, "probes") if "validated" in config["prior"].values() else None
    prior, choices = build_prior(stated, learned, dataset, probes, seed=config["seed"], say=say, **settings(config))
    problem = dataset.problem(prior)
    mapped = shipped and name == "storms" and problem.columns == ("lon", "lat") and problem.horizon >= _NEWFOUNDLAND[0]
    credit = [_CREDITS[name]] if shipped and name in _CREDITS else []
    read = lines(of_dataset(dataset, is_immortal(prior), problem))
    notes = [*credit, *read, *lessons, *(note for note in problem.notes if note not in read), *choices]
    return Case(problem, arguments, notes, dataset, origins=_NEWFOUNDLAND if mapped else None, learned=entry)


def _paper(values: dict[str, Any], stated: dict[str, Any], seed: int) -> Case:
    arguments = with_defaults(paper_problem, values)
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
    arguments = with_defaults(Mixture, ({"mass": 0.0} if values.get("killing") == 0 else {}) | values)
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


def _rows(marginal: Any) -> Any:
    return marginal.rows if isinstance(marginal, Points) else marginal
