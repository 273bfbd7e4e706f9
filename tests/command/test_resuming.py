"""Real processes get real signals. They send these to themselves, so that each lands at a known and awkward moment."""

import os
import resource
import shutil
import signal
from pathlib import Path

import pytest
from torch.optim.optimizer import register_optimizer_step_post_hook

import nsb
from nsb._command.train.folder import RunFolder
from nsb._fitting.solver import Solver
from tests.commands import MIXTURE, TINY, logged_rounds, refusal, start, status, train

RUN = [*MIXTURE, *TINY, "trainer.checkpoint_seconds=0", "trainer.progress=false"]


def in_set_up(number):
    Solver.__init__ = lambda *_, **__: os.kill(os.getpid(), number)


def in_a_round(number):
    """Between two optimiser steps, after this process has written a checkpoint."""
    replace = os.replace

    def arm(source, target):
        replace(source, target)
        if Path(target).name == "checkpoint.safetensors":
            register_optimizer_step_post_hook(lambda *_: os.kill(os.getpid(), number))

    os.replace = arm


def before_renaming(number, name):
    replace = os.replace

    def stop(source, target):
        if Path(target).name == name:
            os.kill(os.getpid(), number)
        replace(source, target)

    os.replace = stop


def in_finishing(number):
    Solver.finish = lambda _: os.kill(os.getpid(), number)


def with_a_full_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


@pytest.fixture
def unfinished(sweep, tmp_path):
    shutil.copy(sweep[0] / "0" / "checkpoint.safetensors", tmp_path)
    return tmp_path


def test_a_run_that_is_stopped_again_and_again_ends_bit_for_bit(sweep, tmp_path):
    command, checkpoint = [*RUN, f"out={tmp_path}", "resume=true"], tmp_path / "checkpoint.safetensors"
    unlogged = [*command, "logger=none"]  # which is quicker, and leaves gaps that the wandb run must fill
    assert status(start(command, in_set_up, signal.SIGTERM)) == 143
    assert status(start(command, in_a_round, signal.SIGINT)) == 130
    assert status(start(unlogged, in_a_round, signal.SIGTERM)) == 143
    assert status(start(command, in_a_round, signal.SIGKILL)) == -9

    whole = checkpoint.read_bytes()
    assert status(start(unlogged, with_a_full_disk)) == 2
    assert status(start(unlogged, before_renaming, signal.SIGKILL, checkpoint.name)) == -9
    assert checkpoint.read_bytes() == whole

    assert status(start(unlogged, in_finishing, signal.SIGINT)) == 130
    assert not (tmp_path / "report.json").exists()
    result = train(*command)
    assert (result.status, "Resuming after round 6." in result.out) == (0, True)
    unbroken, resumed = contents(sweep[0] / "0"), contents(tmp_path)
    assert resumed.keys() == unbroken.keys()
    for name in ("bridge.safetensors", "checkpoint.safetensors", "report.json"):
        assert resumed[name] == unbroken[name], name
    assert logged_rounds(tmp_path) == nsb.load(tmp_path).history


def test_changed_settings_are_refused_by_name(unfinished):
    before = contents(unfinished)
    message = refusal(*RUN, f"out={unfinished}", "resume=true", "seed=1", "problem.mass=0.5", "learning_rate=0.0123")
    for change in ("seed was 0 and is now 1", "problem.mass was 0.6 and is now 0.5", "trainer.learning_rate was"):
        assert change in message
    assert contents(unfinished).items() >= before.items()


def test_nothing_is_overwritten(sweep, unfinished):
    finished, before = sweep[0] / "0", contents(sweep[0] / "0")
    assert "already holds a finished run" in refusal(*RUN, f"out={finished}")
    assert train(*RUN, f"out={finished}", "resume=true").status == 0
    assert contents(finished) == before
    assert "add resume=true" in refusal(*RUN, f"out={unfinished}")
    for name, message in (("config.yaml", "not written by nsb-train"), ("bridge.safetensors", "finished run")):
        (unfinished / "own").mkdir(exist_ok=True)
        (unfinished / "own" / name).write_text("the user's own")
        assert message in refusal(*RUN, f"out={unfinished / 'own'}", "resume=true")


def test_a_folder_takes_one_run_at_a_time(unfinished):
    with RunFolder(unfinished).held():
        assert "another run is using" in refusal(*RUN, f"out={unfinished}", "resume=true")


def test_a_damaged_checkpoint_is_refused(unfinished):
    os.truncate(unfinished / "checkpoint.safetensors", 1000)
    assert "checkpoint.safetensors is truncated" in refusal(*RUN, f"out={unfinished}", "resume=true")


def test_a_folder_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()  # permissions would not stop root
    assert f"cannot write {tmp_path / 'file/run'}" in refusal(*RUN, f"out={tmp_path / 'file/run'}")


def test_resuming_finds_its_folder_under_runs(sweep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = {"problem": {"name": "mixture", "dim": 1}, "seed": 0}
    own, newer = RunFolder.new(config), RunFolder.new(config)
    for folder, job in ((own, "0"), (newer, "1")):
        for name in ("checkpoint.safetensors", "report.json"):
            shutil.copy(sweep[0] / job / name, folder.path)
    assert f"The run in {own.path} is already finished." in train(*RUN, "resume=true").out


def test_a_resumed_sweep_passes_over_an_unfinished_run_with_other_settings(sweep, tmp_path, monkeypatch):
    def stop(*_):
        raise SystemExit(7)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("nsb._command.train.run._lead", stop)
    other = RunFolder.new({"problem": {"name": "mixture", "dim": 1}, "seed": 0})
    shutil.copy(sweep[0] / "0/checkpoint.safetensors", other.path)
    assert "model.width was 16 and is now 8" in refusal(*RUN, "resume=true", "width=8")
    result = train("-m", *RUN, "resume=true", "width=8,16", "logger=none")
    assert result.status == 7 and "starts from the beginning" in result.out
    assert len(list(Path("runs").glob("*/"))) == 2


def test_a_failed_training_keeps_its_last_good_state(tmp_path):
    def spoil(optimiser, *_):
        if (tmp_path / "checkpoint.safetensors").exists():
            optimiser.param_groups[0]["params"][0].data.fill_(float("nan"))

    with register_optimizer_step_post_hook(spoil):
        result = train(*RUN, "logger=none", f"out={tmp_path}")
    assert result.status == 1
    assert "non-finite in round 2" in result.err
    assert "learning_rate=" in result.err
    bridge = nsb.load(tmp_path)
    assert not bridge.report.converged
    assert bridge.control(0.5, [0.0, 1.0]).isfinite().all()
    assert not (tmp_path / "report.json").exists()
