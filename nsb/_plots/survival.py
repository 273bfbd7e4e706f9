"""The share that is alive over time, against Kaplan–Meier's estimate and the shares at the snapshots."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsb._bridge.bridge import Bridge
from nsb._plots.bands import draw_band
from nsb._plots.clouds import Cloud
from nsb._plots.curves import dead_by
from nsb._plots.marks import AS_DATA, on_clock
from nsb._plots.scene import Scene
from nsb._plots.style import DATA, FAINT, LIVING, WIDTH, add_legend, name_axes, panels

_TIMES, _PARTICLES = 1025, 8000
_NORMAL_95 = 1.96


def draw(scene: Scene, replicates: Sequence[Bridge] = ()) -> Figure:
    figure, (axes,) = panels(1, 1, 3.0, 0.7 * WIDTH)
    times = np.linspace(*scene.time.limits, _TIMES)
    alive = (1 - dead_by(times, scene.model_deaths)).clip(0, 1)
    axes.plot(times, alive, color=LIVING, linewidth=1.6, label="bridge")
    if replicates:
        draw_band(axes, times, alive, [each.survival(times, n=_PARTICLES).numpy() for each in replicates], LIVING)
    if scene.kaplan_meier:
        _draw_estimate(axes, times, scene.kaplan_meier)
    elif deaths := scene.deaths_along(scene.time):
        axes.plot(times, 1 - dead_by(times, deaths), **AS_DATA)
    if scene.snapshots:
        shares = {each.time: each.alive for each in scene.snapshots} | {times[-1]: scene.surviving or 0.0}
        axes.plot(list(shares), list(shares.values()), "o", color=DATA, markersize=4, clip_on=False, label="wanted")
    axes.set(xlim=scene.time.limits, ylim=(0, 1.02))
    name_axes(axes, scene.time.label, "share alive")
    on_clock(axes.xaxis, scene.time)
    add_legend(figure)
    return figure


def _draw_estimate(axes: Axes, times: np.ndarray, deaths: Cloud) -> None:
    """A death that lowers S by the step w is one of S / w lives in view, which is all that Greenwood's sum needs."""
    order = deaths.times.argsort()
    steps = deaths.weights[order]
    after = (1 - steps.cumsum()).clip(0)
    variance = after**2 * (steps**2 / np.maximum(after * (after + steps), 1e-30)).cumsum()
    passed = np.searchsorted(deaths.times[order], times, side="right")
    alive, margin = np.r_[1, after][passed], _NORMAL_95 * np.sqrt(np.r_[0, variance][passed])
    axes.step(times, alive, where="post", color=DATA, linewidth=0.9, label="Kaplan–Meier")
    band = (alive - margin).clip(0), (alive + margin).clip(max=1)
    axes.fill_between(times, *band, step="post", color=FAINT, alpha=0.35, linewidth=0, label="its 95% interval")
