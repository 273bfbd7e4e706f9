"""The metrics of each round."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from nsb._bridge.report import Report
from nsb._plots.style import DATA, DYING, LIVING, STARTS, WIDTH, add_legend, panels


class _Panel(NamedTuple):
    title: str
    series: dict[str, str]  # from a key of the history to its name in the legend
    logarithmic: bool = False
    factor: float = 1.0


_PANELS = (
    _Panel("Killed mass", {"killed_mass": "training paths"}),
    _Panel("KL from the prior (nats)", {"kl": "training paths"}),
    _Panel("True error (%)", {"path_error": "path error", "drift_error": "drift error"}, True, 100),
    _Panel("Lag of log φ behind its target", {"lag": ""}, True),
    _Panel("Loss of log φ", {"phi_loss": ""}, True),
    _Panel(r"Loss of log $\hat\Lambda$", {"lambda_hat_loss": ""}),
    _Panel("Learning rate", {"learning_rate": ""}),
)
_MARKS = {"path_error": (STARTS, "^"), "drift_error": (DYING, "s")}  # the panels share one legend
_MOST = 6


def draw(history: Sequence[Mapping[str, Any]], report: Report) -> Figure:
    shown = [panel for panel in _PANELS if any(len(_series(history, key)) for key in panel.series)][:_MOST]
    columns = 2 if len(shown) == 4 else min(max(len(shown), 1), 3)
    rows = max(-(-len(shown) // columns), 1)
    figure, grid = panels(rows, columns, 0.6 + 2 * rows, WIDTH * max(columns, 2) / 3)
    goals = {"killed_mass": (report.target_killed_mass, "wanted"), "kl": (report.kl_lower_bound, "final lower bound")}
    kept = max((row["round"] for row in history if row.get("kept")), default=0)
    for axes, panel in zip(grid, shown, strict=False):
        seen = []
        for key, label in panel.series.items():
            colour, marker = _MARKS.get(key, (LIVING, "o"))
            rounds, values = _series(history, key).T
            if len(values):
                axes.plot(rounds, panel.factor * values, color=colour, linewidth=0.9, label=label)
                axes.lines[-1].set(marker=marker if len(values) <= 25 else "", markersize=2.5)
                seen += values.tolist()
            goal, name = goals.get(key, (None, ""))
            if goal is not None and goal >= 0:  # a poor bridge has a hugely negative bound, which says nothing
                axes.axhline(goal, color=DATA, linestyle="-." if key == "kl" else "--", linewidth=0.8, label=name)
        if any("dual" in row for row in history) and kept < len(history):
            axes.axvline(kept, color=DATA, linestyle=":", linewidth=0.8, label="the state that was kept")
        axes.set(title=panel.title, xlabel="round")
        if panel.logarithmic and 0 < 10 * min(seen) < max(seen):
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if max(seen) < 1000 * min(seen) else (1,)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.minorticks_off()
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    for axes in grid[len(shown) :]:
        axes.set_visible(False)
    add_legend(figure)
    verdict = "Converged" if report.converged else "Solved, on few rows," if report.solved else "Not converged"
    figure.suptitle(f"{verdict} after {report.rounds} rounds", fontsize=9)
    return figure


def _series(history: Sequence[Mapping[str, Any]], key: str) -> np.ndarray:
    """Rows (round, value), for the rounds that have a finite value."""
    rows = [(row.get("round", i + 1), row[key]) for i, row in enumerate(history) if isinstance(row.get(key), Real)]
    table = np.array(rows, dtype=float).reshape(-1, 2)
    return table[np.isfinite(table).all(1)]
