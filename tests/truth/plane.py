"""Bridges in the plane whose ends have curved laws."""

import numpy as np

from tests.heat import HeatChain
from tests.truth.gridded import GridCase


class Plane(GridCase):
    """`deaths` and `survivors` are laws of shapes.py."""

    # With a multiple of 50 steps these are times of the grid. Interpolation would fail beside a sharp final law.
    reference_times = 25

    def astray(self, death_time, place):
        """The share of the ends outside the region that holds 99% of the true ones. Free survivors do not count."""
        t, place = np.asarray(death_time), np.asarray(place)
        dead, outside = np.isfinite(t), []
        if self.deaths:
            outside.append(self.deaths.outside(np.column_stack([t, place])[dead]))
        if self.survivors:
            outside.append(self.survivors.outside(place[~dead]))
        outside = np.concatenate(outside)
        return float(outside.mean()) if len(outside) else np.nan


class BrownianPlane(Plane):
    """The prior has no drift, and its sigma and V are numbers."""

    chain = HeatChain
