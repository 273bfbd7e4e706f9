"""The run folder: which one it is, who may write to it, and how far its run has come."""

import itertools
import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import yaml
from filelock import FileLock, Timeout

from nsb._bridge.storage import FILE
from nsb._command.config import FILES, REFERENCES, RUNS, Config
from nsb._util.errors import InputError
from nsb._util.files import DRAFTS, write_whole, writing

_HEADER = "# Written by nsb-train. `chosen` records what stood in for null and auto, and is ignored on input.\n"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config, self.checkpoint = path / "config.yaml", path / "checkpoint.safetensors"
        self.bridge, self.report = path / FILE, path / "report.json"

    @classmethod
    def new(cls, config: Config) -> Self:
        """A folder under runs/ that no other run has, even one started in the same second."""
        stem = f"{_stem(config)}-{time.strftime('%Y%m%d-%H%M%S')}"
        paths = (Path(RUNS, stem + (f"-{n}" if n else "")) for n in itertools.count())
        with writing(Path(RUNS).absolute()):
            Path(RUNS).mkdir(exist_ok=True)
            while True:
                try:
                    (path := next(paths)).mkdir()
                except FileExistsError:
                    continue
                return cls(path)

    @classmethod
    def latest(cls, config: Config, wanted: Callable[[Self], bool]) -> Self | None:
        """Under runs/, the newest wanted run of this problem and seed that has a checkpoint."""
        folders = (cls(path) for path in sorted(Path(RUNS).glob(f"{_stem(config)}-*"), reverse=True))
        return next((each for each in folders if each.checkpoint.exists() and wanted(each)), None)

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
                    f"{self.path} holds an unfinished run; add resume=true to go on with it, or change out="
                )
            if self.config.exists() and not self.config.read_bytes().startswith(_HEADER.encode()):
                raise InputError(f"{self.config} was not written by nsb-train and would be overwritten; change out=")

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

    def write_config(self, config: Config) -> None:
        """With absolute paths, so that the file can be run again from anywhere."""
        config = {key: dict(value) if isinstance(value, dict) else value for key, value in config.items()}
        for group, key in (each.split(".") for each in (*FILES, *REFERENCES)):
            value = config[group].get(key)
            if isinstance(value, str) and (f"{group}.{key}" in FILES or ".py:" in value):
                config[group][key] = str(Path(value).expanduser().absolute())
        config |= {"out": str(self.path.absolute()), "resume": False}
        text = yaml.dump(config, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=120)
        write_whole(self.config, (_HEADER + text).encode(errors="backslashreplace"))

    def write_report(self, report: dict[str, Any]) -> None:
        write_whole(self.report, json.dumps(_finite(report), indent=2).encode() + b"\n")

    def read_report(self) -> dict[str, Any]:
        try:
            return json.loads(self.report.read_bytes())
        except ValueError as error:
            raise InputError(f"{self.report} is damaged ({error}); delete it, and resume=true makes it again") from None


class _Dumper(yaml.SafeDumper):
    """Lists stay on one line, and are written out each time that they occur."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> yaml.SequenceNode:
        return super().represent_sequence(tag, sequence, flow_style=True)


def _stem(config: Config) -> str:
    problem = config["problem"]
    return f"{problem['name']}{problem.get('dim', '')}-seed{config['seed']}"


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
