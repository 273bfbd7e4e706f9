"""What of a config and its files a resumed run must share with the one that it goes on from."""

from typing import Any

import numpy as np

from nsb._command.config import FILES, Config, flatten, full_key
from nsb._command.train.problems import Case
from nsb._fitting.checkpoint import Checkpoints, digest
from nsb._fitting.solver import Solver

_CENSORED = "censored", "censored_weights", "death_entry", "censored_entry"
_DATA = {
    "starts": ("starts", "start_weights", "start_times", "start_sources"),
    "deaths": ("death_times", "death_places", "death_weights", "death_cell", "on_wall", *_CENSORED),
    "survivors": ("survivors", "survivor_weights"),
}


def checkpoints_of(config: Config, case: Case, solver: Solver, processes: int) -> Checkpoints:
    """Files, walls and functions may move, so they are known by their content and their values."""
    problem = {key: value for key, value in case.arguments.items() if not _is_file(key, value)}
    prior = {key: value for key, value in config["prior"].items() if isinstance(value, int | float | list)}
    prior.pop("walls", None)
    stated = {"problem": config["problem"]["name"], "processes": processes}
    parts = _DATA if case.dataset else {}
    data = {part: digest({name: getattr(case.dataset, name) for name in names}) for part, names in parts.items()}
    if course := case.course:
        # By what they mean, so that 3 and "day 3" are one time.
        held_out = course.withheld and course.clock.own(course.withheld.time)
        alive = [[course.clock.own(t), share] for t, share in course.alive.items()]
        problem |= {
            "holdout_time": held_out,
            "alive": alive,
            "horizon": course.clock.own(course.horizon),
            "labels": None,
        }
        data["snapshots"] = digest({repr(course.clock.own(t)): rows for t, rows in course.snapshots.items()})
    checkpoints = Checkpoints(solver, stated | flatten({"problem": problem, "prior": prior}), data, full_key)
    if course and not len(course.death_times):
        nobody = {"death_times": course.death_times, "death_places": np.empty((0, len(course.columns)))}
        checkpoints.former["deaths"] = digest(nobody)
    if case.learned:
        checkpoints.identity["learned"] = case.learned
    return checkpoints


def _is_file(key: str, value: Any) -> bool:
    return f"problem.{key}" in FILES and not isinstance(value, bool)
