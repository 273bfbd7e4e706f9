"""What nsb.fit shares with the command: a folder, resuming, a progress bar, and Lightning's loggers and callbacks."""

import json
import shutil
import sys
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import nsb
from tests.fixtures.make import HERE

QUICK = {"rounds": 4, "paths": 32, "batch": 64, "steps": 4, "width": 8}


def problem(sigma=1.0, last=0.5):
    return nsb.Problem(nsb.Prior(sigma, 0.3), [0.0, 0.1, 0.4, last], nsb.Deaths([0.4, 0.9], [1.0, 1.5]))


def interrupt(trainer, solver):
    if solver.rounds_done == 2:
        raise KeyboardInterrupt


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    return out, nsb.fit(problem(), out=out, **QUICK)


def test_an_interrupted_fit_resumes_to_the_same_files_with_its_rounds_logged(unbroken, tmp_path, capsys):
    out, (whole, bridge) = tmp_path / "run", unbroken
    with pytest.raises(KeyboardInterrupt):
        nsb.fit(problem(), out=out, resume=True, callbacks=LambdaCallback(on_train_epoch_end=interrupt), **QUICK)
    assert capsys.readouterr().err == ""
    with pytest.raises(nsb.InputError, match="unfinished run; add resume=True"):
        nsb.fit(problem(), out=out, **QUICK)
    logger = CSVLogger(tmp_path, "log", "")
    nsb.fit(problem(), out=out, resume=True, logger=logger, progress=True, **QUICK)
    assert "round 4/4 [" in capsys.readouterr().err
    for name in ("bridge.safetensors", "checkpoint.safetensors", "report.json"):
        assert (out / name).read_bytes() == (whole / name).read_bytes(), name
    assert json.loads((out / "report.json").read_text())["kl"] == bridge.report.kl
    logged = pd.read_csv(tmp_path / "log/metrics.csv")
    rounds = logged.dropna(subset="round")
    assert rounds.step.tolist() in ([2, 3, 4], [3, 4])  # a slow machine has checkpointed the second round too
    assert rounds.kl.tolist() == pytest.approx([bridge.history[step - 1]["kl"] for step in rounds.step])
    assert logged["report/kl"].iloc[-1] == pytest.approx(bridge.report.kl)
    assert "width: 8" in (tmp_path / "log/hparams.yaml").read_text()


def test_a_finished_run_is_loaded_and_never_overwritten(unbroken, monkeypatch):
    out, bridge = unbroken
    monkeypatch.setattr("nsb._fitting.run.Run.complete", None)
    assert nsb.fit(problem(), out=out, resume=True, **QUICK).report == bridge.report
    with pytest.raises(nsb.InputError, match="already holds a finished run"):
        nsb.fit(problem(), out=out, **QUICK)
    for changed, settings, message in (
        (problem(last=0.6), {}, "the starts have changed"),
        (problem(sigma=1.1), {}, "prior.sigma has another value"),
        (problem(), {"seed": 1, "width": 9}, "seed was 0 and is now 1; width was 8 and is now 9"),
    ):
        with pytest.raises(nsb.InputError, match=message):
            nsb.fit(changed, out=out, resume=True, **QUICK | settings)


def test_the_command_s_checkpoint_is_left_to_the_command(tmp_path):
    shutil.copy(HERE / "bridge1-checkpoint1/checkpoint.safetensors", tmp_path)
    with pytest.raises(nsb.InputError, match="begun by nsb-train"):
        nsb.fit(problem(), out=tmp_path, resume=True, **QUICK)


def test_lightning_s_callbacks_see_each_round_and_a_notebook_gets_the_bar(tmp_path, monkeypatch, capsys):
    notebook = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setattr("nsb._fitting.callbacks.sys", SimpleNamespace(modules={"IPython": notebook}, stderr=sys.stderr))
    stopping = EarlyStopping("round", mode="max", stopping_threshold=2.5)
    keeping = ModelCheckpoint(tmp_path, monitor="kl", save_top_k=-1)
    bridge = nsb.fit(problem(), callbacks=[stopping, keeping], **QUICK)
    assert bridge.report.rounds == 3 and "round 3/4 [" in capsys.readouterr().err
    kept = torch.stack(list(keeping.best_k_models.values())).tolist()
    assert kept == pytest.approx([each["kl"] for each in bridge.history]) and len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"resume": True}, "needs out="),
        ({"resume": "last.ckpt", "out": "run"}, "resume must be True or False"),
        ({"out": 3}, "out must be the path of a folder"),
        ({"logger": "wandb"}, "logger must be a lightning.pytorch.loggers.Logger .* 'wandb'"),
        ({"callbacks": [EarlyStopping]}, "callbacks must be .* the class EarlyStopping"),
        ({"progress": "yes"}, "progress must be True or False"),
    ],
)
def test_unusable_arguments_are_refused(given, message):
    with pytest.raises(nsb.InputError, match=message):
        nsb.fit(problem(), **given)


def test_early_stopping_on_the_dual_counts_only_the_checks(tmp_path):
    settings = QUICK | {"rounds": 40}
    stopping = EarlyStopping("dual", mode="max", patience=1, min_delta=1e6)
    keeping = ModelCheckpoint(tmp_path, monitor="dual", mode="max", save_top_k=-1)
    history = nsb.fit(problem(), callbacks=[stopping, keeping], **settings).history
    first, second = (each for each in history if "dual" in each)
    assert second is history[-1] and second["round"] > first["round"] + 1
    with pytest.raises(RuntimeError, match="`duel` which is not available"):
        nsb.fit(problem(), callbacks=EarlyStopping("duel"), **QUICK)
