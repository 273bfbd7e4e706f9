import os

import pytest

from tests.commands import MIXTURE, TINY, train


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


@pytest.fixture(scope="session")
def sweep(tmp_path_factory):
    """Three unbroken runs, one for each seed, by a user who has never logged in to wandb."""
    out = tmp_path_factory.mktemp("sweep") / "a b,é=1"
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("WANDB_MODE")
        result = train(*MIXTURE, *TINY, f"out={out}", "-m", "seed=0,1,2")
    assert result.status == 0, result.err
    return out, result
