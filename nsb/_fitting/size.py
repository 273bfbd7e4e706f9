"""Problems that are too wide for their data or for the machine. Set-up costs d³, so they are refused before it."""

from typing import Any

from nsb._problem.legs import placed_ends
from nsb._problem.marginals import Points, is_atomic
from nsb._problem.problem import Problem
from nsb._util.errors import InputError
from nsb._util.memory import require_memory

_NARROW = 16  # up to this dimension, a handful of rows is a cheap trial and not a mistake
_MEASURED = 512
_FEWER = "use fewer columns, such as the leading principal components"


def check_size(problem: Problem, chosen: dict[str, Any]) -> None:
    """`chosen` holds the settings that the user stated."""
    d = problem.dim
    for name, marginal in ({"starts": problem.starts} | placed_ends(problem)).items():
        if d <= _NARROW or not isinstance(marginal, Points) or len(marginal.rows) >= d:
            continue
        if name != "starts" or not is_atomic(marginal):  # point sources are exact, and no law is fitted to them
            raise InputError(
                f"the {name} have fewer rows than columns ({len(marginal.rows):,} rows of {d:,} coordinates), so "
                f"their law cannot be learned; {_FEWER}, or transpose the table if each column is a particle"
            )

    # These are floors, in float32, so that nothing is refused that could have run.
    steps, paths = chosen.get("steps", 24), chosen.get("paths", 512)
    simulated = steps * paths * d * (1 + len(problem.snapshots))  # the positions
    matrices = 20 * d**2  # the networks' quadratic forms, the optimiser's state for each, and the data's covariances
    advice = "lower the settings paths or steps" if simulated > matrices else _FEWER
    require_memory(4 * (simulated + matrices), f"a problem of {d:,} columns, with {paths:,} paths,", advice)


def size_notes(problem: Problem) -> list[str]:
    if problem.dim <= _MEASURED:
        return []
    return [
        f"Warning: {problem.dim:,} dimensions are beyond the {_MEASURED} at which nsb is measured, where a run takes "
        f"several minutes and some GB. If it is too slow, {_FEWER}."
    ]
