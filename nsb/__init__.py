"""Neural Schrödinger bridges for killed diffusions.

Names are imported on first use, so that `nsb-train --help` and the table readers do not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nsb._errors import InputError, TrainingError

if TYPE_CHECKING:
    from nsb._bridge import Bridge
    from nsb._prior import LinearDrift, Prior
    from nsb._problem import Deaths, Law, Problem
    from nsb._report import Report
    from nsb._sampling import Paths
    from nsb._storage import load
    from nsb._training import fit

__version__ = "0.1.0"
__all__ = [
    "Bridge",
    "Deaths",
    "InputError",
    "Law",
    "LinearDrift",
    "Paths",
    "Prior",
    "Problem",
    "Report",
    "TrainingError",
    "fit",
    "load",
]

_HOMES = {
    "Bridge": "_bridge",
    "Deaths": "_problem",
    "Law": "_problem",
    "LinearDrift": "_prior",
    "Paths": "_sampling",
    "Prior": "_prior",
    "Problem": "_problem",
    "Report": "_report",
    "fit": "_training",
    "load": "_storage",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nsb' has no attribute {name!r}")
    return getattr(import_module(f"nsb.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
