"""The command's run folder: which one it is, and the config that it keeps."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import yaml

from nsb._command.config import FILES, REFERENCES, RUNS, Config, new_folder, stem
from nsb._fitting.folder import Folder
from nsb._util.errors import InputError
from nsb._util.files import write_whole, writing

_HEADER = "# Written by nsb-train. `chosen` records what stood in for null and auto, and is ignored on input.\n"


class RunFolder(Folder):
    resuming = "resume=true"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.config = path / "config.yaml"

    @classmethod
    def new(cls, config: Config) -> Self:
        return cls(new_folder(config))

    @classmethod
    def latest(cls, config: Config, wanted: Callable[[Self], bool]) -> Self | None:
        """Under runs/, the newest wanted run of this problem and seed that has a checkpoint."""
        folders = (cls(path) for path in sorted(Path(RUNS).glob(f"{stem(config)}-*"), reverse=True))
        return next((each for each in folders if each.checkpoint.exists() and wanted(each)), None)

    def check(self, resume: bool) -> None:
        super().check(resume)
        with writing(self.path):
            fresh = self.config.exists() and not self.checkpoint.exists()
            if fresh and not self.config.read_bytes().startswith(_HEADER.encode()):
                raise InputError(f"{self.config} was not written by nsb-train and would be overwritten; change out=")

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


class _Dumper(yaml.SafeDumper):
    """Lists stay on one line, and are written out each time that they occur."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> yaml.SequenceNode:
        return super().represent_sequence(tag, sequence, flow_style=True)
