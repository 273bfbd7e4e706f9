"""A run that is stopped or broken goes on, as if nothing had happened."""

from datetime import timedelta

import pytest
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint, Timer

import nsb
from tests.commands import MIXTURE, TINY, train

PROBLEM = nsb.Problem(nsb.Prior(sigma=1.0, killing=0.3), starts=[0.0, 0.1, 0.4], killed_mass=0.5)
OPTIONS = {"rounds": 6, "paths": 32, "steps": 4, "width": 8, "resume": True}


class Epochs(Callback):
    def __init__(self, break_after=None):
        self.break_after, self.seen = break_after, []

    def on_train_epoch_start(self, trainer, module):
        if len(module.history) == self.break_after:
            raise InterruptedError

    def on_train_epoch_end(self, trainer, module):
        self.seen.append((len(module.history), trainer.current_epoch, trainer.global_step))


def test_a_run_that_a_timer_stopped_goes_on(tmp_path):
    assert nsb.fit(PROBLEM, callbacks=Timer(timedelta(0)), out=tmp_path, **OPTIONS).report.rounds < 6
    assert nsb.fit(PROBLEM, out=tmp_path, **OPTIONS).report.rounds == nsb.load(tmp_path).report.rounds == 6


def test_a_resumed_run_counts_its_epochs_on(tmp_path):
    def fit(epochs):
        weights = ModelCheckpoint(tmp_path / "weights", save_top_k=-1)
        nsb.fit(PROBLEM, callbacks=[epochs, weights], out=tmp_path, **OPTIONS)

    with pytest.raises(InterruptedError):
        fit(Epochs(break_after=1))
    fit(resumed := Epochs())
    assert resumed.seen == [(n, n - 1, n) for n in range(2, 7)]
    assert sorted(file.stem for file in (tmp_path / "weights").iterdir()) == [
        f"epoch={n - 1}-step={n}" for n in range(1, 7)
    ]


def test_the_command_adds_replicates_to_a_finished_run(tmp_path):
    run = [*MIXTURE, *TINY, "rounds=1", "logger=none", f"out={tmp_path}", "resume=true"]
    assert "starts from the beginning" in train(*run, "replicates=1").out
    more = train(*run, "replicates=2").out
    assert "replicate 2 of 2" in more and "replicate 1 of" not in more and "leave out a wrong prior" in more
    assert "already finished" in train(*run, "replicates=2").out and len(nsb.load(tmp_path).replicates) == 2
