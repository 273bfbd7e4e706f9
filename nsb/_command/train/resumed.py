"""What a resumed run takes from its checkpoint before it has a problem, since choosing it again could differ."""

from pathlib import Path
from typing import Any

from nsb._command.config import Config
from nsb._fitting.checkpoint import read_entry
from nsb._fitting.folder import Folder


def resumed_entry(config: Config, name: str) -> Any:
    """This entry of the checkpoint in `out`, or None."""
    if not (config["resume"] and config["out"]):
        return None
    checkpoint = Folder(Path(config["out"]).expanduser()).checkpoint
    return read_entry(checkpoint, name) if checkpoint.exists() else None
