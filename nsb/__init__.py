"""Neural Schrödinger bridges for killed diffusions.

Names are imported on first use, so that `nsb-train --help` and the table readers do not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nsb._util.errors import InputError, TrainingError

if TYPE_CHECKING:
    from nsb._bridge.bridge import Bridge, load
    from nsb._bridge.report import Report
    from nsb._fitting.fit import fit
    from nsb._forecasts.cells import annotate
    from nsb._forecasts.couplings import couplings
    from nsb._geometry.grid_drift import GridDrift
    from nsb._geometry.wall import Wall
    from nsb._plots.figures import figures, forecast_figure, origins_figure
    from nsb._problem.clock import Clock
    from nsb._problem.prior import LinearDrift, Prior
    from nsb._problem.problem import Deaths, Law, Problem
    from nsb._process.sampling import Paths

__version__ = "0.1.0"
__all__ = [
    "Bridge",
    "Clock",
    "Deaths",
    "GridDrift",
    "InputError",
    "Law",
    "LinearDrift",
    "Paths",
    "Prior",
    "Problem",
    "Report",
    "TrainingError",
    "Wall",
    "annotate",
    "couplings",
    "figures",
    "fit",
    "forecast_figure",
    "load",
    "origins_figure",
]

_HOMES = {
    "Bridge": "_bridge.bridge",
    "Clock": "_problem.clock",
    "Deaths": "_problem.problem",
    "GridDrift": "_geometry.grid_drift",
    "Law": "_problem.problem",
    "LinearDrift": "_problem.prior",
    "Paths": "_process.sampling",
    "Prior": "_posing.constructors",
    "Problem": "_posing.constructors",
    "Report": "_bridge.report",
    "Wall": "_geometry.wall",
    "annotate": "_forecasts.cells",
    "couplings": "_forecasts.couplings",
    "figures": "_plots.figures",
    "fit": "_fitting.fit",
    "forecast_figure": "_plots.figures",
    "load": "_bridge.bridge",
    "origins_figure": "_plots.figures",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nsb' has no attribute {name!r}")
    return getattr(import_module(f"nsb.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
