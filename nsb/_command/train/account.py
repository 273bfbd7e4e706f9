"""What a run understood of its data: the content of problem.json, and the same in words. It needs no torch."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nsb._data import Dataset
from nsb._data.snapshots.course import Course
from nsb._problem.mass import ROUNDING
from nsb._util.files import write_whole

if TYPE_CHECKING:
    from nsb._problem.problem import Problem

FILE = "problem.json"

Account = dict[str, Any]


def of_problem(problem: "Problem | Dataset", notes: list[str]) -> Account:
    """The horizon is on the user's clock, as problem.horizon is."""
    return {
        "horizon": problem.clock.own(problem.horizon),
        "duration": problem.horizon,
        "killed_mass": problem.killed_mass,
        "columns": list(problem.columns),
        "clock": asdict(problem.clock),
        "notes": notes,
        "warnings": [note.removeprefix("Warning: ") for note in notes if note.startswith("Warning: ")],
    }


def of_dataset(dataset: Dataset, immortal: bool, problem: "Problem | None" = None) -> Account:
    """If the prior is `immortal`, fewer survivors than starts mean no deaths. The `problem` knows the walls."""
    mass = 0.0 if immortal and dataset.mass_from_survivors else dataset.killed_mass
    files = [{key: value for key, value in each._asdict().items() if key != "notes"} for each in dataset.sources]
    fates = _counts(dataset, mass)
    if problem is not None and problem.prior.walls.absorbing:
        fates = _by_way(fates, problem)
    counts = {fate: {"count": round(float(n), 6), "reason": why} for fate, (n, why) in fates.items()}
    return of_problem(dataset, list(dataset.summary)) | {"killed_mass": mass, "files": files, "counts": counts}


def lines(account: Account) -> list[str]:
    counts = account.get("counts", {}).items()
    return [*account["notes"], *(f"  {fate:<9}{each['count']:>12,.10g}  {each['reason']}" for fate, each in counts)]


def write(account: Account, folder: Path) -> Path:
    write_whole(folder / FILE, json.dumps(account, indent=2).encode() + b"\n")
    return folder / FILE


def _counts(data: Dataset, mass: float) -> dict[str, tuple[float, str]]:
    """Of lives, where a weight stands for that many."""
    starts = len(data.starts) if data.start_weights is None else data.start_weights.sum()
    rows = "the rows of the first snapshot" if isinstance(data, Course) else "the rows of the starts"
    counts = {"start": (starts, rows if data.tracks is None else "the first row of each track that is not held out")}
    times, dead, weights, *_ = data.lives
    if data.censored is not None:
        lasting = ~dead & (times * ROUNDING >= data.horizon)
        return counts | {
            "die": (weights @ dead, data.reasons[0]),
            "survive": (weights @ lasting, "they are alive and in view at the horizon"),
            "censored": (weights @ (~dead & ~lasting), f"they leave view before the horizon: {data.reasons[1]}"),
        }
    if data.births:
        counts |= {"die": (mass * starts, "the killed mass, times the starts")} if data.mass_is_known else {}
        living = data.alive.get(data.horizon)
        return counts | ({} if living is None else {"survive": (living * starts, "they and their descendants")})
    counted = len(times) and np.isclose(weights.sum(), mass * starts)
    return counts | {
        "die": (mass * starts, data.reasons[0] if counted else "the killed mass of the starts"),
        "survive": ((1 - mass) * starts, "the rest of the starts"),
        "censored": (0, "problem.event marks none"),
    }


def _by_way(counts: dict[str, tuple[float, str]], problem: "Problem") -> dict[str, tuple[float, str]]:
    """With the deaths parted into those on a wall and the others, if that is known."""
    from nsb._problem.legs import ways_to_die  # which needs torch, as the walls do

    inside, absorbed = ways_to_die(problem)
    if absorbed.pooled or not problem.killed_mass or "die" not in counts:
        return counts
    each = counts["die"][0] / problem.killed_mass
    parted = {"on_wall": (each * absorbed.mass, "of those, on a wall"), "inside": (each * inside.mass, "and elsewhere")}
    return {fate: counts[fate] for fate in ("start", "die")} | parted | counts
