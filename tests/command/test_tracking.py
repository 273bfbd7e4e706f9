"""Whether a run goes online is for wandb's own settings to say. wandb.init is replaced, so nothing is sent."""

import socket
from types import SimpleNamespace

import pytest
import wandb

from nsb._command.train.folder import RunFolder
from nsb._command.train.tracking import Tracker
from tests.commands import wandb_run

LOGGER = {"name": "wandb", "mode": "auto", "upload_bridge": True}


@pytest.fixture
def host():
    """The address of a server of the user's own, to which nobody may connect."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        yield f"127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize(
    ("stored", "logged_in", "key", "expected"),
    [
        ("offline", True, "auto", ["offline"]),
        ("disabled", True, "auto", []),
        ("online", True, "auto", ["online"]),
        ("online", False, "auto", ["offline"]),
        ("online", True, "offline", ["offline"]),
        ("offline", True, "online", ["online"]),
    ],
)
def test_the_mode_and_the_login_are_wandbs_own(tmp_path, monkeypatch, host, stored, logged_in, key, expected):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    # The files that `wandb login --host` and `wandb offline` write.
    (tmp_path / "settings").write_text(f"[default]\nbase_url = http://{host}\n")
    (tmp_path / "netrc").write_text(f"machine {host}\n  login user\n  password local-{'0' * 40}\n" if logged_in else "")
    (tmp_path / "wandb").mkdir()
    (tmp_path / "wandb/settings").write_text(f"[default]\nmode = {stored}\nproject = mine\n")
    if "api" in vars(wandb):  # older versions remember their host there, for the life of the process
        monkeypatch.setattr(wandb, "api", type(wandb.api)())
    calls = []

    def init(mode, project, **_):
        calls.append((mode, project))
        return SimpleNamespace(offline=mode == "offline", step=0, dir="", url="", finish=lambda exit_code: None)

    monkeypatch.setattr(wandb, "init", init)
    Tracker({"logger": LOGGER | {"mode": key}}, RunFolder(tmp_path / "run"), resumed=False).close(failed=False)
    assert calls == [(mode, "mine") for mode in expected]


def test_the_bridge_can_be_kept_from_wandb(tmp_path):
    folder = RunFolder(tmp_path)
    folder.bridge.touch()
    folder.config.touch()
    tracker = Tracker({"logger": LOGGER | {"upload_bridge": False}}, folder, resumed=False)
    tracker.log_results({"kl": 1.0}, {})
    tracker.close(failed=False)
    assert tracker.working
    assert "artifact" not in wandb_run(tmp_path)
