"""Logging a run to wandb. Nothing that goes wrong here stops the training."""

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
from nsb._command.folder import RunFolder
from nsb._util.files import write_whole

_PATIENCE = 20  # seconds for the server to answer, before the run goes offline


class Tracker:
    """Does nothing for logger=none, or once wandb has failed."""

    def __init__(self, config: Config, folder: RunFolder, resumed: bool) -> None:
        self.folder = folder
        self.run: Any = None
        self.working, self.logged = config["logger"]["name"] == "wandb", 0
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
                artifact = wandb.Artifact(f"bridge-{self.run.id}", type="model")
                for file in (self.folder.bridge, self.folder.config):
                    artifact.add_file(str(file.absolute()), skip_cache=True, policy="immutable")
                self.run.log_artifact(artifact)

    def close(self, failed: bool) -> None:
        if self.run is None:
            return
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

        home = self.folder.path.absolute() / "wandb"
        label = home / "nsb-run-id"
        if label.exists():
            # An offline run cannot be continued. The new one repeats its rounds, and takes its place.
            for earlier in home.glob(f"offline-run-*-{label.read_text()}"):
                shutil.rmtree(earlier, ignore_errors=True)
        if not (resumed and label.exists()):
            write_whole(label, uuid.uuid4().hex[:12].encode())
        options: Config = {"project": os.environ.get("WANDB_PROJECT", "nsb")} | given(config["logger"])
        mode = _mode(options.pop("mode"))
        options |= {"id": label.read_text(), "name": "/".join(home.parts[-3:-1]), "dir": home.parent, "config": config}
        settings = wandb.Settings(silent=True, console="off", init_timeout=_PATIENCE)
        if mode == "online":
            try:
                self.run = wandb.init(mode="online", resume="allow", settings=settings, **options)
            except wandb.Error as error:
                print(f"wandb: cannot log online ({error}), so logging offline", file=sys.stderr)
                wandb.teardown()
        self.working = mode != "disabled"
        if self.working:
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


def _mode(wanted: str) -> str:
    """Without a key, an online wandb.init would prompt or fail."""
    from requests.utils import get_netrc_auth

    mode = os.environ.get("WANDB_MODE", wanted) if wanted == "auto" else wanted
    if mode not in ("auto", "online"):
        return "disabled" if mode == "disabled" else "offline"
    keyed = os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE")
    return "online" if keyed or get_netrc_auth(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")) else "offline"


def _media(file: Path) -> Any:
    import wandb

    return wandb.Video(str(file), format="gif") if file.suffix == ".gif" else wandb.Image(str(file))
