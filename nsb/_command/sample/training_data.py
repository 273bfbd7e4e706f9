"""What a run's config says of the data that it was trained on. A bridge saved from Python has no config."""

from pathlib import Path
from typing import NamedTuple, Self

from nsb._command.yaml_files import read_yaml
from nsb._problem.clock import Clock
from nsb._util.errors import InputError


class TrainingData(NamedTuple):
    clock: Clock = Clock()  # for a bridge of format 1 or 2, which has none of its own
    obsm: str | None = None
    missing: list[str] | None = None

    @classmethod
    def of(cls, folder: Path) -> Self:
        try:
            config = read_yaml(folder / "config.yaml")
            problem = dict(config["problem"])
        except (InputError, KeyError, TypeError, ValueError):
            return cls()
        name = problem.get("time")
        column = name if isinstance(name, str) and not name.isdigit() and name.casefold() != "none" else "t"
        if problem.get("name") != "snapshots":
            return cls(Clock(column=column))
        try:
            clock = Clock(**config["chosen"]["problem"]["clock"] | {"column": column})
            return cls(clock, problem["obsm"], problem["missing"])
        except (KeyError, TypeError):
            raise InputError(f"{folder / 'config.yaml'} has lost the run's clock, under `chosen`") from None
