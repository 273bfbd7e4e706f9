"""What a prior whose σ is singular cannot do: reach some data, and cross some walls by its noise."""

from copy import copy
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from nsb._geometry.walls import Obstacles, Walls
from nsb._problem.legs import placed_ends
from nsb._problem.marginals import Law, Points, draw_rows
from nsb._problem.prior import Prior, is_regular
from nsb._problem.validation import blaming, thinned
from nsb._util.errors import InputError

if TYPE_CHECKING:
    from nsb._problem.problem import Problem

_STEPS, _PATHS = 32, 2048
_STILL = 1e-9  # the variance that the noise gives a direction, over that of the places
_MARGIN, _STRAYS = 0.25, 0.01  # of the range of the prior's paths; the share of the rows that may lie beyond that


@torch.no_grad()
def with_obstacles(prior: Prior, starts: Tensor) -> Prior:
    """The prior, with its walls as `Obstacles` if no noise crosses them."""
    if not prior.walls:
        return prior
    x = thinned(starts)
    t = x.new_zeros(len(x))
    with blaming("sigma(t, x)"):
        sigma = _matrices(prior, t, x)
    if is_regular(sigma).any():
        return prior
    with blaming("a wall's distance(t, x)"):
        normals = [Walls([each]).faces(t, x).normal for each in prior.walls]
    still = torch.cat([(each @ sigma == 0).all(2).all(0) & each.any(2).any(0) for each in normals])
    if not still.any():
        return prior
    if not still.all() or len(prior.walls.deadly) < len(prior.walls):
        raise InputError(
            "no noise crosses some of the walls. Such walls must all absorb, and do not go with walls that the noise "
            "does cross; give those coordinates a little noise, or state a cost in their place"
        )
    changed = copy(prior)
    changed.walls = Obstacles(prior.walls)
    return changed


@torch.no_grad()
def check_passable(problem: "Problem", starts: Tensor) -> tuple[str, ...]:
    """Refuse data that are out of reach or within an obstacle. Return a note if there are obstacles."""
    prior = problem.prior
    sigma = prior.sigma_at(starts.new_zeros(1), starts[:1].clone())[0]
    if not (sigma.all() if sigma.ndim == 1 else is_regular(sigma)):
        _check_reach(prior, problem.horizon, problem.starts, placed_ends(problem), problem.columns)
    if not isinstance(prior.walls, Obstacles):
        return ()
    timed = {"starts": pad(starts, (1, 0))}
    if isinstance(problem.deaths, Points) and problem.observed.places:
        timed["deaths"] = problem.deaths.rows
    for t, each in (problem.snapshots | {problem.horizon: problem.survivors}).items():
        if isinstance(each, Points):
            timed[f"living at time {problem.clock.name(t)}"] = pad(each.rows, (1, 0), value=t)
    _check_clear(prior.walls, timed, starts)
    return ("No noise crosses the walls, so they are obstacles: the bridge steers around them.",)


def _check_clear(walls: Walls, rows: dict[str, Tensor], starts: Tensor) -> None:
    """Of `rows` (t, x). What was not observed of them is taken from the starts' mean."""
    usual = torch.cat([starts.new_zeros(1), starts.mean(0)])
    for name, own in rows.items():
        own = torch.where(own.isnan(), usual, own)
        if (beyond := (walls.distances(own[:, 0], own[:, 1:]) <= 0).any(1)).any():
            raise InputError(
                f"{int(beyond.sum()):,} of the {name} lie on or beyond a wall that no noise crosses, the first in row "
                f"{int(beyond.nonzero()[0, 0])}, counted from 0. Such a wall is only an obstacle; for deaths on it, "
                "give its coordinates a little noise"
            )


def _check_reach(
    prior: Prior, horizon: float, starts: Points | Law, ends: dict[str, Points | Law], columns: tuple[str, ...]
) -> None:
    """In a direction that the noise never reaches, the `ends` must lie about where the prior's own paths go."""
    x = draw_rows(starts, _PATHS)
    paths = _twins(prior, horizon, x)
    spread = paths.flatten(0, 2).std(0)
    spread = spread.where(spread > 1e-12 * x.abs().mean(0), 1.0)
    gaps = ((paths[:, 0] - paths[:, 1]) / spread).flatten(0, 1)
    if not gaps.isfinite().all():
        return
    for name, marginal in ends.items():
        places = draw_rows(marginal, _PATHS)[:, -len(columns) :] / spread
        seen = places[0].isfinite().nonzero()[:, 0]
        variances, axes = torch.linalg.eigh(gaps[:, seen].T @ gaps[:, seen] / len(gaps))
        for axis in axes.T[variances < _STILL]:
            reached, wanted = (paths / spread)[..., seen] @ axis, places[:, seen] @ axis
            margin = _MARGIN * (reached.max() - reached.min()) + 1e-6 * reached.abs().max()
            if ((wanted < reached.min() - margin) | (wanted > reached.max() + margin)).double().mean() > _STRAYS:
                names = " and ".join(repr(columns[k]) for k in seen[axis.abs() > 0.1])
                raise InputError(
                    f"the prior cannot reach the {name}: no noise moves {'a mix of ' * (' and ' in names)}{names}, "
                    "directly or through the drift, and the drift alone does not lead there; add noise, or a drift"
                )


def _twins(prior: Prior, horizon: float, x: Tensor) -> Tensor:
    """Two rough paths from each start, of shape (steps + 1, 2, n, d)."""
    paths, dt = [x.repeat(2, 1)], horizon / _STEPS
    for step in range(_STEPS):
        x, t = paths[-1], x.new_full((len(paths[0]),), step * dt)
        noise = (_matrices(prior, t, x) @ torch.randn_like(x)[..., None])[..., 0]
        paths.append(x + prior.drift_at(t, x.clone()) * dt + noise * dt**0.5)
    return torch.stack(paths).unflatten(1, (2, -1))


def _matrices(prior: Prior, t: Tensor, x: Tensor) -> Tensor:
    sigma = prior.sigma_at(t.clone(), x.clone())
    return sigma.diag_embed() if sigma.ndim == 2 else sigma
