"""Measure all that docs/results.md shows, and write its tables and figures: `make results`.

Each finished job adds its lines to results.jsonl, and is not run again. Delete that file to measure anew.
"""

import argparse
import json
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import nsb
from benchmarks import ablations, peers, verdict
from benchmarks.common import isolated, peak_megabytes, timed
from benchmarks.pages import ALONE, DATA, HEADLINE, PEER_CASES, SCALING, STUDIES, TABLES, write_pages
from benchmarks.shifted import SHIFTS
from benchmarks.study import SEEDS, Figures, Job, lacking
from benchmarks.tasks import CELLS, CELLS_FILE, Exact, pose
from nsb._fitting.solver import Solver
from nsb._fitting.training import train

SPLITS = 6  # of each task with a learned prior
SUBSETS = 15  # of each ocean's storms


def studies() -> dict[str, list[Job]]:
    """The jobs behind each table or figure."""
    accuracy = {name: [Job("nsb", *each, seed) for each in cases for seed in SEEDS] for name, cases in TABLES.items()}
    return accuracy | {
        "headline": [Job("nsb", case, None, seed) for case in HEADLINE for seed in SEEDS],
        "alone": [Job(kind, case, None, 0) for case in ALONE for kind in ("nsb", "alone")],
        "ablations": [Job("ablation", *each, seed) for each in ablations.TRIED for seed in SEEDS],
        "scaling": [Job("nsb", *each, 0) for ladder in SCALING.values() for each in ladder],
        "peers": [Job(kind, case, None, 0) for case in PEER_CASES for kind in ("nsb", "rounds", *peers.PEERS)],
        "shifted": [Job("nsb", case, None, seed) for case in SHIFTS for seed in range(SPLITS)],
        "subsets": [Job("nsb", case, None, seed) for case in ("typhoons", "atlantic") for seed in range(SUBSETS)],
        **{name: study.jobs for name, study in STUDIES.items()},
    }


def measure(job: Job, data: Path) -> None:
    found = [STUDIES[job.kind].measure(job, data)] if job.kind in STUDIES else _fitted(job, data)
    with DATA.open("a") as file:  # in one write, since jobs run side by side
        file.write("".join(json.dumps(job._asdict() | _rounded(each), ensure_ascii=False) + "\n" for each in found))
    print(*job, *(_rounded(each) for each in found), flush=True)


def _fitted(job: Job, data: Path) -> list[Figures]:
    task = pose(job.case, job.seed, job.rows, data / CELLS_FILE)
    found: list[Figures] = []
    if job.kind in peers.PEERS:
        found = [{"seconds": seconds} | task.score(model) for model, seconds in peers.ladder(job.kind, task, job.seed)]
    elif job.kind == "ablation":
        for name in (ablations.WHOLE, *ablations.TRIED[job.case, job.rows]):
            with ablations.setting_of(job.case), ablations.SWITCHES[name]():
                bridge, seconds = timed(partial(_unchecked, task.problem, job.seed))
            score = {"path error": task.reference.score(bridge)[0]} if isinstance(task, Exact) else task.score(bridge)
            found.append({"without": name, "seconds": seconds} | score)
    else:
        init = "prior" if job.kind == "alone" else None
        for rounds in (3, 12) if job.kind == "rounds" else (None,):
            bridge, seconds = timed(partial(nsb.fit, task.problem, job.seed, rounds, init=init))
            costs = {"seconds": seconds, "megabytes": peak_megabytes(), "d": bridge.dim}
            found.append(costs | _verdict(bridge.report) | task.score(bridge))
    return found


def _unchecked(problem: nsb.Problem, seed: int) -> nsb.Bridge:
    solver = Solver(problem, seed, rounds=ablations.ROUNDS)
    with suppress(nsb.TrainingError):  # without a safeguard it may diverge, and its best state is then scored
        train(solver, accelerator="cpu")
    return solver.draft()


def _verdict(report: nsb.Report) -> dict[str, Any]:
    names = "rounds", "converged", "solved", "kl", "optimality_gap"
    mass_error = (report.killed_mass or 0) - (report.target_killed_mass or 0)
    return {name: getattr(report, name) for name in names} | {"mass error": mass_error} | verdict.range_of(report)


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    return float(f"{value:.4g}") if isinstance(value, float) else value


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run only the jobs of these tables, cases or kinds")
    parser.add_argument("--data", type=Path, default="data", help="the folder of the files that nsb does not ship")
    parser.add_argument("--seeds", type=int, default=99, help="run, and ask of a table, at most so many seeds")
    parser.add_argument("--jobs", type=int, default=2, help="side by side, on one thread each; 0 only writes the page")
    options = parser.parse_args()
    planned = {name: [job for job in jobs if job.seed < options.seeds] for name, jobs in studies().items()}
    only = {*options.only}
    asked = (job for name, jobs in planned.items() for job in jobs if not only or only & {name, *job})
    done = _done()
    jobs = sorted((job for job in dict.fromkeys(asked) if job not in done), key=lambda job: job.seed)
    possible = [job for job in jobs if not lacking(_needs(job), options.data)]
    if lacked := sorted({name for job in jobs for name in lacking(_needs(job), options.data)}):
        print(f"Left out: {len(jobs) - len(possible)} jobs that need {', '.join(lacked)}; see docs/results.md.")
    if options.jobs and possible:
        list(isolated(measure, [(job, options.data) for job in possible], options.jobs))
    done = _done()
    whole = {name for name, jobs in planned.items() if all(job in done or _is_optional(job) for job in jobs)}
    write_pages(whole)
    if rest := [name for name in planned if name not in whole]:
        print(f"Not written, since some of their jobs have not been run: {', '.join(rest)}.")


def _done() -> set[Job]:
    lines = map(json.loads, DATA.read_text().splitlines() if DATA.exists() else [])
    return {Job(*(line[name] for name in Job._fields)) for line in lines}


def _needs(job: Job) -> list[str]:
    if job.kind in STUDIES:
        return STUDIES[job.kind].needs(job)
    return [CELLS_FILE] * (job.case in CELLS) + ["torchcfm"] * (job.kind == "SF2M")


def _is_optional(job: Job) -> bool:
    return job.case in CELLS or job.kind == "SF2M" or job.case.startswith("moscot")


if __name__ == "__main__":
    main()
