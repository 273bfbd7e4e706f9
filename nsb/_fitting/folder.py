"""The folder of a run: who may write to it, and how far its run has come."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from nsb._bridge.storage import FILE
from nsb._util.errors import InputError
from nsb._util.files import DRAFTS, write_whole, writing


class Folder:
    resuming = "resume=True"  # as the caller would write it

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint, self.bridge, self.report = path / "checkpoint.safetensors", path / FILE, path / "report.json"

    @property
    def finished(self) -> bool:
        """The report is written last."""
        return self.report.exists()

    def check(self, resume: bool) -> None:
        """Refuse to go on if that would overwrite anything but this run's own unfinished work."""
        with writing(self.path):
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"out must be a folder, but {self.path} is a file")
            if self.checkpoint.exists() and resume:
                return
            if self.finished or (self.bridge.exists() and not self.checkpoint.exists()):
                raise InputError(f"{self.path} already holds a finished run, which is never overwritten; change out=")
            if self.checkpoint.exists():
                raise InputError(
                    f"{self.path} holds an unfinished run; add {self.resuming} to go on with it, or change out="
                )

    @contextmanager
    def held(self) -> Iterator[None]:
        """The operating system lets go of this lock however the process ends."""
        lock = FileLock(self.path / ".lock")
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(blocking=False)
            except Timeout:
                raise InputError(f"another run is using {self.path}; wait for it, or change out=") from None
            for draft in self.path.glob(DRAFTS):
                draft.unlink()
        try:
            yield
        finally:
            lock.release()

    def write_report(self, report: dict[str, Any]) -> None:
        write_whole(self.report, json.dumps(_finite(report), indent=2).encode() + b"\n")

    def read_report(self) -> dict[str, Any]:
        try:
            return json.loads(self.report.read_bytes())
        except ValueError as error:
            raise InputError(f"{self.report} is damaged ({error}); delete it, and resuming makes it again") from None


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
