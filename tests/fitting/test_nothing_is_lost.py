"""A trained bridge outlives whatever fails after its training, and a stopped run goes on."""

import logging
import sys
import threading
import warnings

import numpy as np
import pytest
import torch
from joblib import parallel_config
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger

import nsb
from tests.fitting.test_own_network import Odd

pytestmark = pytest.mark.usefixtures("rough_density")
RNG = np.random.default_rng(0)
STARTS = RNG.normal(size=40)
DEATHS = nsb.Deaths(RNG.uniform(size=20), RNG.normal(1, 1, 20))
QUICK = {"rounds": 2, "paths": 32, "batch": 64, "steps": 4, "width": 8}


def posed(drift=lambda t, x: -x.tanh()):
    return nsb.Problem(nsb.Prior(1.0, 0.5, drift), STARTS, DEATHS)


def drifts(*bridges):
    return torch.stack([each.control(0.5, [0.0, 1.0]) for each in bridges])


class Breaking:
    """A drift that raises `error` between `arm` and `mend`."""

    def __init__(self, error):
        self.error = error
        self.broken = False

    def __call__(self, t, x):
        if self.broken:
            raise self.error
        return -x.tanh()

    def arm(self, *_):
        self.broken = True

    def mend(self):
        self.broken = False


@pytest.fixture(scope="module")
def unbroken():
    return nsb.fit(posed(), replicates=2, **QUICK)


def assert_same_replicates(bridge, unbroken):
    """Workers may have other threads, and so another rounding."""
    torch.testing.assert_close(drifts(*bridge.replicates), drifts(*unbroken.replicates), atol=1e-4, rtol=0)


def test_a_run_with_an_own_network_resumes_to_the_same_bridge(tmp_path):
    stop = LambdaCallback(on_train_batch_end=lambda trainer, *_: setattr(trainer, "should_stop", True))
    run = QUICK | {"network": Odd, "replicates": 1}
    assert nsb.fit(posed(), callbacks=stop, out=tmp_path, **run).report.rounds == 1
    resumed = nsb.fit(posed(), out=tmp_path, resume=True, **run)
    whole = nsb.fit(posed(), **run)
    assert drifts(resumed, *resumed.replicates).equal(drifts(whole, *whole.replicates))


def test_a_prior_that_cannot_be_pickled_gets_its_replicates_in_turn(unbroken):
    lock = threading.Lock()

    def drift(t, x):
        with lock:
            return -x.tanh()

    with parallel_config(n_jobs=2), pytest.warns(UserWarning, match="one after another.*cannot pickle"):
        bridge = nsb.fit(posed(drift), replicates=2, **QUICK)
    assert_same_replicates(bridge, unbroken)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_joblib_s_other_back_ends_give_the_same_replicates(backend, unbroken):
    with parallel_config(backend, n_jobs=2), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*replicates")
        bridge = nsb.fit(posed(), replicates=2, **QUICK)
    assert_same_replicates(bridge, unbroken)


def test_a_dask_cluster_gives_the_same_replicates(unbroken, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "local_directory": tmp_path, "silence_logs": logging.ERROR}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}  # of its status pages
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        with parallel_config("dask"), warnings.catch_warnings():
            warnings.filterwarnings("error", ".*replicates")
            bridge = nsb.fit(posed(), replicates=2, **QUICK)
        assert all(client.run(lambda: "nsb" in sys.modules).values())
    assert_same_replicates(bridge, unbroken)


def test_a_replicate_that_fails_is_a_warning_and_resuming_adds_it(unbroken, tmp_path, monkeypatch):
    drift = Breaking(OSError("the file of currents is gone"))
    save = nsb.Bridge.save

    def save_and_break(bridge, folder):
        drift.mend()
        save(bridge, folder)
        drift.arm()

    problem = posed(drift)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="only 0 of 2 replicates.*currents is gone"):
        patch.setattr(nsb.Bridge, "save", save_and_break)  # the bridge is saved before its replicates are fitted
        bridge = nsb.fit(problem, replicates=2, out=tmp_path, **QUICK)
    drift.mend()
    assert bridge.report == nsb.load(tmp_path, problem.prior).report == unbroken.report
    assert_same_replicates(nsb.fit(problem, replicates=2, out=tmp_path, resume=True, **QUICK), unbroken)


@pytest.mark.parametrize("error", [MemoryError(), KeyboardInterrupt()])
def test_an_error_in_the_checks_carries_the_bridge(error, unbroken):
    drift = Breaking(error)
    with pytest.raises(type(error), match="this error's `bridge`") as caught:
        nsb.fit(posed(drift), callbacks=LambdaCallback(on_train_end=drift.arm), **QUICK)
    drift.mend()
    bridge = caught.value.bridge
    assert bridge.history == unbroken.history and not bridge.report.converged
    assert drifts(bridge).isfinite().all()


@pytest.mark.parametrize("error", [ConnectionError, KeyboardInterrupt])
def test_an_error_in_the_verdict_that_would_end_the_rounds_leaves_the_bridge(error, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr("nsb._fitting.finish.judge", fail)
    problem = nsb.Problem(nsb.Prior(1.0, 0.5), STARTS, killed_mass=0.3)
    with pytest.raises(error) as caught:
        nsb.fit(problem, out=tmp_path, **QUICK | {"rounds": None})
    assert caught.value.bridge.history == nsb.load(tmp_path).history != []


def test_a_bridge_that_cannot_be_saved_comes_with_the_error(unbroken, tmp_path):
    in_the_way = LambdaCallback(on_train_end=lambda *_: (tmp_path / "bridge.safetensors").mkdir())
    with pytest.raises(nsb.InputError, match="cannot write") as caught:
        nsb.fit(posed(), callbacks=in_the_way, out=tmp_path, **QUICK)
    assert caught.value.bridge.report == unbroken.report


def test_a_logger_that_fails_on_the_report_is_a_warning(unbroken, tmp_path):
    class Failing(CSVLogger):
        def log_metrics(self, metrics, step=None):
            if "report/kl" in metrics:
                raise ConnectionError

    with pytest.warns(UserWarning, match="Failing could not log the report"):
        assert nsb.fit(posed(), logger=Failing(tmp_path), **QUICK).report == unbroken.report
