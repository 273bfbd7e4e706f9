"""The command nsb-sample."""

from nsb._command.sample.command import main

__all__ = ["main"]
