"""One run, from a checked config to a finished run folder."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from joblib import parallel_config

from nsb._bridge.bridge import Bridge
from nsb._bridge.saved_prior import pack_prior
from nsb._command.config import Config, full_key, settings
from nsb._command.references import imported
from nsb._command.train import account
from nsb._command.train.folder import RunFolder
from nsb._command.train.identity import checkpoints_of
from nsb._command.train.problems import Case, build_case
from nsb._command.train.ranks import Ranks
from nsb._command.train.results import Results, summary
from nsb._command.train.sending import packed, unpacked
from nsb._command.train.tracking import Tracker
from nsb._command.train.watch import Watch
from nsb._fitting.run import Run
from nsb._fitting.settings import Settings
from nsb._fitting.size import size_notes
from nsb._fitting.solver import Solver
from nsb._fitting.training import train
from nsb._networks.custom import Make
from nsb._util.errors import InputError, TrainingError


def run(config: Config, sweep: bool) -> float:
    """Return the figure that `objective` names. Only rank zero has it, and the others return NaN."""
    began, ranks, resume = time.monotonic(), Ranks.of(config["trainer"]), config["resume"]
    folder = RunFolder(Path(config["out"]).expanduser()) if config["out"] else None
    if ranks.rank:
        with ranks.sharing_threads():
            _follow(config, ranks)
        return math.nan
    if folder:
        folder.check(resume)
    try:
        Settings.check(settings(config))
    except InputError as error:
        name, _, rest = str(error).partition(" ")
        raise InputError(f"{full_key(name)} {rest}") from None
    with ranks.sharing_threads():
        case = build_case(config, _say)
        results = Results(config, case)
        print(*case.notes, *size_notes(case.problem), sep="\n", flush=True)
        solver = Solver(case.problem, config["seed"], _begin, _network(config), ranks.device, **settings(config))
        checkpoints = checkpoints_of(config, case, solver, ranks.count)
    if resume and not folder:
        folder = RunFolder.latest(config, lambda each: not checkpoints.changes(each.checkpoint))
    if resume and not folder and not sweep:
        # This one is refused with the change named. In a sweep it would only be another of the sweep's runs.
        folder = RunFolder.latest(config, lambda each: not each.finished)
    folder = folder or RunFolder.new(config)
    trainer = config["trainer"]
    saving = folder, checkpoints, trainer["checkpoint_seconds"]
    own = Run(solver, case.problem, config["replicates"], _say, trainer["progress"], *saving)
    with own.held(resume) as unfinished:
        if solver.is_done and ranks.launcher and ranks.count > 1:
            ranks.broadcast(None)  # the others have nothing to do
        if unfinished:
            made = _lead(own, config | {"chosen": _chosen(case, solver, ranks)}, results, folder, ranks)
            print(f"Finished in {time.monotonic() - began:.0f} s. {folder.path} holds:")
            print(" ", ", ".join(str(file.absolute().relative_to(folder.path.absolute())) for file in made))
        return results.objective(folder.read_report())


def _lead(own: Run, config: Config, results: Results, folder: RunFolder, ranks: Ranks) -> list[Path]:
    """The part of rank zero. Return the files that it made."""

    @contextmanager
    def launch() -> Iterator[dict[str, Any]]:
        with ranks.sharing_threads(), ranks.together(partial(_follow, config)) as first:
            if ranks.count > 1:
                first.broadcast(packed(own.solver, [own.problem.prior, own.solver.make]))
            yield first.trainer_options()

    def publish(bridge: Bridge) -> dict[str, Any]:
        report = results.report(bridge)
        print(f"\n{summary(bridge, report)}\n", flush=True)
        files = results.write(bridge, folder.path)
        tracker.log_results(report, files)
        made.extend(files.values())
        return report

    folder.write_config(config)
    made = [folder.bridge, folder.report, folder.config, account.write(results.case.account, folder.path)]
    print(f"Run folder: {folder.path}", flush=True)
    tracker = Tracker(config, folder, resumed=own.solver.rounds_done > 0)
    try:
        tracker.log_rounds(own.solver.history)
        with parallel_config(n_jobs=config["trainer"]["jobs"]):
            own.complete(launch(), [Watch(tracker, results.case.exact)], ranks.device, publish)
    finally:
        tracker.close(failed=not folder.finished)
    return made


def _network(config: Config) -> Make | None:
    reference = config["model"]["network"]
    return None if reference is None else imported("model.network", reference)


def _say(line: str) -> None:
    print(line, flush=True)


def _begin(stage: str) -> None:
    _say(f"Setting up {stage}.")


def _follow(config: Config, ranks: Ranks) -> None:
    """The part of every rank but zero, which is to train rank zero's solver and to write nothing."""
    own = [build_case(config).problem.prior, _network(config)]
    if (message := ranks.broadcast()) is None:
        return
    try:
        train(unpacked(message, own), **ranks.trainer_options())
    except TrainingError:
        # Every rank meets it in the same round. Failing here would have the launcher kill rank zero as it saves.
        return


def _chosen(case: Case, solver: Solver, ranks: Ranks) -> dict[str, Any]:
    problem, stored = case.problem, pack_prior(case.problem.prior)
    stored.pop("walls", None)
    prior = {key: value for key, value in (stored | stored.get("linear", {})).items() if not isinstance(value, dict)}
    found = {"horizon": problem.horizon, "killed_mass": problem.killed_mass, "columns": list(problem.columns)}
    if case.course:
        found |= {"horizon": problem.clock.own(problem.horizon), "clock": asdict(problem.clock)}
    return {
        "problem": case.arguments | found,
        "prior": {key: value.tolist() if torch.is_tensor(value) else value for key, value in prior.items()},
        **asdict(solver.settings),
        "accelerator": ranks.accelerator,
        "devices": ranks.devices,
        "num_nodes": ranks.nodes,
    }
