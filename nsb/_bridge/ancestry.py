"""The paths that lead to given deaths, in the user's units.

In open space they are traced backward exactly. Under walls or releases they are taken from particles that die nearby.
"""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from nsb._geometry.walls import Walls
from nsb._process.sampling import Paths
from nsb._util.draws import Draws
from nsb._util.errors import InputError
from nsb._util.random import resample

PARTICLES = 40_000  # among whose deaths the nearest are sought
_NEIGHBOURS = 100  # within the kernel's width
_ROUGH = 0.5  # a width, in deviations of the deaths, beyond which neighbours say little of one point
_MOMENTS, _STRATA = 128, 16  # at which the time of a death is weighed, and then drawn
_SIDE = 0.4  # the weight of a wall's normal, which tells the two sides of a thin one apart


def traced(trace: Callable[[Draws, int], Tensor], ends: Draws, n: int, times: Tensor) -> Paths:
    """By `trace`, which gives the places at `times` in shape (k, m, n, d)."""
    return Paths(times, trace(ends, n).flatten(1, 2), ends.t.repeat_interleave(n), ends.x.repeat_interleave(n, 0))


def traced_from_places(
    trace: Callable[[Draws, int], Tensor],
    log_deaths: Callable[[Tensor, Tensor], Tensor],
    places: Tensor,
    n: int,
    times: Tensor,
    horizon: float,
) -> Paths:
    """The same with a few times for each place, drawn in proportion to the density exp `log_deaths` there."""
    m, strata = len(places), min(n, _STRATA)
    moments = (torch.arange(_MOMENTS).to(places) + 0.5) * horizon / _MOMENTS
    weights = log_deaths(moments.repeat(m), places.repeat_interleave(_MOMENTS, 0)).view(m, -1).nan_to_num(-1e30)
    drawn = torch.cat([moments[resample(own.softmax(0), strata)] for own in weights])
    drawn += (torch.rand_like(drawn) - 0.5) * horizon / _MOMENTS
    each = math.ceil(n / strata)
    paths = traced(trace, Draws(drawn, places.repeat_interleave(strata, 0)), each, times)
    rows = torch.arange(m * strata * each).view(m, strata, each).mT.flatten(1)[:, :n].flatten()
    return Paths(times, paths.positions[:, rows], paths.death_time[rows], paths.death_place[rows])


def among_neighbours(sampled: Paths, walls: Walls, ends: Draws, n: int) -> Paths:
    """For each of the `ends`, n of the `sampled` particles, drawn by a Gaussian kernel around it.

    Its width is the distance to the hundredth nearest death. The ends' times are NaN if they are not known.
    """
    dead = sampled.death_time.isfinite().nonzero()[:, 0]
    if len(dead) < _NEIGHBOURS:
        raise InputError(f"only {len(dead)} of {PARTICLES:,} particles of this bridge die, too few to show origins")
    timed = not ends.t.isnan().any()
    model = Draws(sampled.death_time[dead], sampled.death_place[dead])
    asked = ends if timed else ends._replace(t=model.t.median().expand(len(ends.t)))
    spread = torch.column_stack(list(model)).std(0).clamp_min(1e-12)
    spread[1:] = torch.maximum(spread[1:], 0.1 * (model.x - sampled.positions[0, dead]).square().mean(0).sqrt())

    def features(points: Draws) -> Tensor:
        found = (torch.column_stack(list(points)) / spread)[:, int(not timed) :]
        if not walls:
            return found
        distance, normal = walls.nearest(*points)
        nearness = (-distance.abs() / (0.1 * (normal * spread[1:]).norm(dim=1))).exp()
        return torch.column_stack([found, _SIDE * nearness[:, None] * normal])

    chosen, widths = [], []
    known, weights = features(model), sampled.end_weights[dead]
    for point in features(asked):
        distances = (known - point).norm(dim=1)
        widths.append(float(distances.kthvalue(_NEIGHBOURS).values) + 1e-12)
        chosen.append(dead[resample((-2 * (distances / widths[-1]).square()).softmax(0) * weights, n)])
    if rough := sum(width > _ROUGH for width in widths):
        warnings.warn(
            f"few particles die near {rough} of the {len(widths)} points, so their origins are those of a wide "
            "neighbourhood",
            stacklevel=4,
        )
    rows = torch.cat(chosen)
    death_time = ends.t.repeat_interleave(n) if timed else sampled.death_time[rows]
    death_place = ends.x.repeat_interleave(n, 0)
    over = (sampled.times[:, None] >= death_time)[..., None]
    return Paths(
        times=sampled.times,
        positions=torch.where(over, death_place, sampled.positions[:, rows]),
        death_time=death_time,
        death_place=death_place,
        on_wall=None if sampled.on_wall is None else sampled.on_wall[rows],
        start_time=None if sampled.start_time is None else torch.minimum(sampled.start_time[rows], death_time),
        source=None if sampled.source is None else sampled.source[rows.numpy()],
    )
