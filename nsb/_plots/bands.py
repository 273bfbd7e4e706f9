"""The intervals that a bridge's replicates give to a curve."""

import numpy as np
import torch
from matplotlib.axes import Axes

from nsb._bridge.intervals import LEVEL, around


def band(own: np.ndarray, others: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    low, high = around(torch.tensor(own), [torch.tensor(each) for each in others])
    return low.numpy(), high.numpy()


def draw_band(axes: Axes, times: np.ndarray, own: np.ndarray, others: list[np.ndarray], colour: str) -> None:
    label = f"{LEVEL:.0%} interval, if the prior is right"
    axes.fill_between(times, *band(own, others), color=colour, alpha=0.25, linewidth=0, label=label)
