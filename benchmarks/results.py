"""Measure all that docs/results.md shows, and write its tables and figures: `make results`.

Each finished job adds its lines to results.jsonl, and is not run again. Delete that file to measure anew.
"""

import argparse
import json
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import nsb
from benchmarks import ablations, peers
from benchmarks.common import isolated, peak_megabytes, timed
from benchmarks.pages import ALONE, DATA, HEADLINE, PEER_CASES, SCALING, SLOW, TABLES, write_pages
from benchmarks.shifted import SHIFTS
from benchmarks.tasks import CELLS, Exact, pose
from nsb._fitting.solver import Solver
from nsb._fitting.training import train

SEEDS = 0, 1, 2
SPLITS = 6  # of each task with a learned prior
SUBSETS = 15  # of each ocean's storms


class Job(NamedTuple):
    kind: str  # "nsb", "alone", "rounds", "ablation", or a peer
    case: str
    rows: int | None
    seed: int


def studies() -> dict[str, list[Job]]:
    """The jobs behind each table or figure."""
    accuracy = {
        name: [Job("nsb", *each, seed) for each in cases for seed in SEEDS if not seed or each[0] not in SLOW]
        for name, cases in TABLES.items()
    }
    return accuracy | {
        "headline": [Job("nsb", case, None, seed) for case in HEADLINE for seed in SEEDS],
        "alone": [Job(kind, case, None, 0) for case in ALONE for kind in ("nsb", "alone")],
        "ablations": [Job("ablation", *each, seed) for each in ablations.TRIED for seed in SEEDS],
        "scaling": [Job("nsb", *each, 0) for ladder in SCALING.values() for each in ladder],
        "peers": [Job(kind, case, None, 0) for case in PEER_CASES for kind in ("nsb", "rounds", *peers.PEERS)],
        "shifted": [Job("nsb", case, None, seed) for case in SHIFTS for seed in range(SPLITS)],
        "subsets": [Job("nsb", case, None, seed) for case in ("typhoons", "atlantic") for seed in range(SUBSETS)],
    }


def measure(job: Job, cells: Path | None) -> None:
    task, fit = pose(job.case, job.seed, job.rows, cells), nsb.fit  # importing the trainer is not part of the time
    found: list[dict[str, Any]] = []
    if job.kind in peers.PEERS:
        found = [{"seconds": seconds} | task.score(model) for model, seconds in peers.ladder(job.kind, task, job.seed)]
    elif job.kind == "ablation":
        for name in (ablations.WHOLE, *ablations.TRIED[job.case, job.rows]):
            with ablations.SWITCHES[name]():
                bridge, seconds = timed(partial(_unchecked, task.problem, job.seed))
            score = {"path error": task.reference.score(bridge)[0]} if isinstance(task, Exact) else task.score(bridge)
            found.append({"without": name, "seconds": seconds} | score)
    else:
        init = "prior" if job.kind == "alone" else None
        for rounds in (3, 12) if job.kind == "rounds" else (None,):
            bridge, seconds = timed(partial(fit, task.problem, job.seed, rounds, init=init))
            costs = {"seconds": seconds, "megabytes": peak_megabytes(), "d": bridge.dim}
            found.append(costs | _verdict(bridge.report) | task.score(bridge))
    with DATA.open("a") as file:  # in one write, since jobs run side by side
        file.write("".join(json.dumps(job._asdict() | _rounded(each), ensure_ascii=False) + "\n" for each in found))
    print(*job, *(_rounded(each) for each in found), flush=True)


def _unchecked(problem: nsb.Problem, seed: int) -> nsb.Bridge:
    solver = Solver(problem, seed, rounds=ablations.ROUNDS)
    with suppress(nsb.TrainingError):  # without a safeguard it may diverge, and its best state is then scored
        train(solver, accelerator="cpu")
    return solver.draft()


def _verdict(report: nsb.Report) -> dict[str, Any]:
    names = "rounds", "converged", "solved", "kl", "optimality_gap"
    return {name: getattr(report, name) for name in names} | {
        "mass error": (report.killed_mass or 0) - (report.target_killed_mass or 0)
    }


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    return float(f"{value:.4g}") if isinstance(value, float) else value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run only the jobs of these tables, cases or kinds")
    parser.add_argument("--cells", type=Path, help="the .npz file of the cells, without which they are left out")
    parser.add_argument("--seeds", type=int, default=SUBSETS, help="run, and ask of a table, at most so many seeds")
    parser.add_argument("--jobs", type=int, default=2, help="side by side, on one thread each; 0 only writes the page")
    options = parser.parse_args()
    planned = {name: [job for job in jobs if job.seed < options.seeds] for name, jobs in studies().items()}
    only = {*options.only}
    asked = (job for name, jobs in planned.items() for job in jobs if not only or only & {name, *job})
    done = _done()
    jobs = sorted((job for job in dict.fromkeys(asked) if job not in done), key=lambda job: job.seed)
    possible = [job for job in jobs if peers.is_installed(job.kind) and (options.cells or job.case not in CELLS)]
    if len(possible) < len(jobs):
        print(f"Left out: {len(jobs) - len(possible)} jobs that need --cells, or pip install --no-deps torchcfm.")
    if options.jobs and possible:
        list(isolated(measure, [(job, options.cells) for job in possible], options.jobs))
    done = _done()
    whole = {name for name, jobs in planned.items() if all(job in done or _is_optional(job) for job in jobs)}
    write_pages(whole)
    if rest := [name for name in planned if name not in whole]:
        print(f"Not written, since some of their jobs have not been run: {', '.join(rest)}.")


def _done() -> set[Job]:
    lines = map(json.loads, DATA.read_text().splitlines() if DATA.exists() else [])
    return {Job(*(line[name] for name in Job._fields)) for line in lines}


def _is_optional(job: Job) -> bool:
    return job.case in CELLS or job.kind == "SF2M"


if __name__ == "__main__":
    main()
