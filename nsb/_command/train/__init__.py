"""The command nsb-train."""

from nsb._command.train.command import main

__all__ = ["main"]
