"""Logging a run to wandb. Nothing that goes wrong here stops the training."""

import inspect
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from shlex import quote
from typing import Any

from nsb._command.config import Config, given
from nsb._command.train.folder import RunFolder
from nsb._util.files import write_whole

_PATIENCE = 20  # seconds for the server to answer, before the run goes offline


class Tracker:
    """Does nothing for logger=none, or once wandb has failed."""

    def __init__(self, config: Config, folder: RunFolder, resumed: bool) -> None:
        self.folder = folder
        self.run: Any = None
        self.working = self.wanted = config["logger"]["name"] == "wandb"
        self.logged = 0
        if self.working:
            with self._guarded():
                self._start(config, resumed)

    def log_rounds(self, history: list[dict[str, float]]) -> None:
        """Log the rounds that the wandb run does not have yet, which after resuming offline is all of them."""
        if self.working:
            with self._guarded():
                for metrics in history[self.logged :]:
                    self.run.log(dict(metrics), step=int(metrics["round"]), commit=True)
                    self.logged += 1

    def log_results(self, report: dict[str, Any], files: dict[str, Path]) -> None:
        if self.working:
            with self._guarded():
                import wandb

                self.run.summary.update({f"report/{key}": value for key, value in report.items()})
                pictures = {name: file for name, file in files.items() if file.suffix in (".png", ".gif")}
                self.run.log({f"figures/{name}": _media(file) for name, file in pictures.items()})
                if not self.upload_bridge:
                    return
                artifact = wandb.Artifact(f"bridge-{self.run.id}", type="model")
                for file in (self.folder.bridge, self.folder.config):
                    artifact.add_file(str(file.absolute()), skip_cache=True, policy="immutable")
                self.run.log_artifact(artifact)

    def close(self, failed: bool) -> None:
        if not self.wanted:
            return
        if self.run is not None:
            with self._guarded():
                sync = f"wandb login && wandb sync {quote(os.path.dirname(self.run.dir))}"
                where = f"logged offline. To upload the run: {sync}" if self.run.offline else self.run.url
                self.run.finish(exit_code=int(failed))
                if self.working and not failed:
                    print(f"wandb: {where}")
        with self._guarded():
            import wandb

            # Only this waits for the run's file to be written. It also spares a sweep's next run a broken service.
            wandb.teardown()

    def _start(self, config: Config, resumed: bool) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        options = given(config["logger"])
        wanted, self.upload_bridge = options.pop("mode"), options.pop("upload_bridge")
        # This reads the environment, and the files in which `wandb offline` and `wandb login --host` leave their word.
        stated: Config = {} if wanted == "auto" else {"mode": wanted}
        known = wandb.setup(wandb.Settings(silent=True, **stated)).settings
        mode = _mode(known)
        if mode == "disabled":
            self.working = False
            return
        options.setdefault("project", known.project or "nsb")
        home = self.folder.path.absolute() / "wandb"
        label = home / "nsb-run-id"
        if label.exists():
            # An offline run cannot be continued. The new one repeats its rounds, and takes its place.
            for earlier in home.glob(f"offline-run-*-{label.read_text()}"):
                shutil.rmtree(earlier, ignore_errors=True)
        if not (resumed and label.exists()):
            write_whole(label, uuid.uuid4().hex[:12].encode())
        options |= {"id": label.read_text(), "name": "/".join(home.parts[-3:-1]), "dir": home.parent, "config": config}
        settings = wandb.Settings(silent=True, console="off", init_timeout=_PATIENCE)
        if mode == "online":
            try:
                self.run = wandb.init(mode="online", resume="allow", settings=settings, **options)
            except wandb.Error as error:
                print(f"wandb: cannot log online ({error}), so logging offline", file=sys.stderr)
                wandb.teardown()
        self.run = self.run or wandb.init(mode="offline", settings=settings, **options)
        self.logged = 0 if self.run.offline else max(self.run.step - 1, 0)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.working:
                print(f"wandb failed, and the run goes on without it: {type(error).__name__}: {error}", file=sys.stderr)
            self.working = False


def _mode(settings: Any) -> str:
    """What wandb's settings ask for, but offline without a login, since an online wandb.init would prompt or fail."""
    if settings.mode == "disabled":
        return "disabled"
    return "online" if settings.mode in ("online", "run") and _is_logged_in() else "offline"


def _is_logged_in() -> bool:
    """Only wandb knows its host, and where it keeps the key for it. The server is not asked."""
    import wandb

    if "prompt" not in inspect.signature(wandb.login).parameters:  # older versions would ask for a missing key
        return bool(wandb.api.api_key or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"))
    try:
        return wandb.login(prompt=False, verify=False)
    except wandb.Error as error:
        print(f"wandb: cannot use the login ({error}), so logging offline", file=sys.stderr)
        return False


def _media(file: Path) -> Any:
    import wandb

    return wandb.Video(str(file), format="gif") if file.suffix == ".gif" else wandb.Image(str(file))
