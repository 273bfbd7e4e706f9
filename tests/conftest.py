import gc
import os

import pytest

from tests.commands import MIXTURE, TINY, train

_SLOWEST = (
    "fitting/test_training.py",
    "fitting/test_observed.py",
    "fitting/test_walls.py",
    "command/test_tutorial.py",
    "bridge/test_resuming_every_kind.py",
    "fitting/test_births.py",
    "fitting/test_agents.py",
    "bridge/test_controller.py",
    "fitting/test_start.py",
    "bridge/test_storage.py",
    "fitting/test_seams.py",
    "fitting/test_ranges.py",
    "fitting/test_awkward.py",
    "truth/test_curved.py",
    "util/test_devices.py",
    "command/test_command.py",
    "command/test_ranks.py",
    "command/test_resuming.py",
    "verdict/test_verdict.py",
    "fitting/test_curved.py",
    "learning/test_learner.py",
)


def pytest_configure(config):
    """xdist would hand out the files with the most tests first, and leave a slow one to run alone at the end.

    At its usual pace, Python's collector takes a sixth of some tests' time to walk the objects of the libraries.
    """
    config.option.loadscopereorder = False
    gc.set_threshold(200_000)


def pytest_collection_modifyitems(items):
    ranks = {f"tests/{name}": rank for rank, name in enumerate(_SLOWEST)}
    items.sort(key=lambda item: ranks.get(item.nodeid.partition("::")[0], len(ranks)))


@pytest.fixture(scope="session", autouse=True)
def _surroundings(tmp_path_factory):
    """wandb stays offline and out of the user's folders, and a cluster job around the tests does not reach them."""
    home = tmp_path_factory.mktemp("wandb")
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("WANDB_", "SLURM_")):
                patch.delenv(name)
        for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
            patch.setenv(name, str(home))
        patch.setenv("NETRC", str(home / "no-login"))
        patch.setenv("WANDB_MODE", "offline")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        yield


@pytest.fixture(autouse=True)
def _rough_figures(request, monkeypatch):
    """Only the tests of the figures judge what they show, so the others draw them from fewer particles."""
    if request.path.parent.name in ("command", "fitting"):
        monkeypatch.setattr("nsb._plots.scene._PARTICLES", (1500, 1500))


@pytest.fixture
def rough_density(monkeypatch):
    """For tests that need φ̂ to exist, and do not judge it."""
    monkeypatch.setattr("nsb._process.phi_hat_fit._NODES", 2**14)
    monkeypatch.setattr("nsb._process.phi_hat_fit._UPDATES", 20)


@pytest.fixture(scope="session")
def sweep(tmp_path_factory):
    """Three unbroken runs, one for each seed, by a user who has never logged in to wandb."""
    out = tmp_path_factory.mktemp("sweep") / "a b,é=1"
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("WANDB_MODE")
        result = train(*MIXTURE, *TINY, f"out={out}", "-m", "seed=0,1,2")
    assert result.status == 0, result.err
    return out, result
