"""The example of Eldesoukey, Movilla Miangolarra and Georgiou.

Brownian motion with sigma = 1/4 is killed at rate 0.3. It starts from 1 - cos(2 pi x) on [0, 1], and its deaths have
the density sin(pi z) (1 - cos(3 pi t - pi)) for z in [0, 1] and t in [1/3, 1].
"""

import math

import torch
from torch import Tensor

from nsb._problem.prior import Prior
from nsb._problem.problem import Deaths, Law, Problem
from nsb._util.errors import InputError

KILLED_MASS = 4 / (3 * math.pi)


def paper_problem(samples: int | None = None, seed: int = 0, mass: float = KILLED_MASS) -> Problem:
    """The example with its densities known, or from `samples` starts and as many deaths. `mass` rescales the deaths."""
    prior = Prior(sigma=0.25, killing=0.3)
    if samples is None:
        return Problem(prior, Law(_starts, _log_starts), Deaths.from_law(Law(_deaths, _log_deaths), mass))
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"samples must be a positive whole number, got {samples!r}")
    generator = torch.Generator().manual_seed(seed)
    starts, deaths = _starts(samples, generator), _deaths(samples, generator)
    return Problem(prior, starts, Deaths(deaths[:, 0], deaths[:, 1:], mass=mass))


def _polar_angle(n: int, dim: int, generator: torch.Generator | None) -> Tensor:
    """Draws on [0, 1] with density proportional to sin(pi u)^(dim - 2): the polar angle of a random direction."""
    direction = torch.randn(n, dim, dtype=torch.float64, generator=generator)
    return torch.atan2(direction[:, 1:].norm(dim=1), direction[:, 0]) / math.pi


def _log_sine(u: Tensor) -> Tensor:
    """log sin(pi u) on (0, 1), and -inf with a zero gradient elsewhere."""
    inside = (u > 0) & (u < 1)
    return torch.where(inside, torch.sin(math.pi * torch.where(inside, u, 0.5)).log(), -math.inf)


def _starts(n: int, generator: torch.Generator | None = None) -> Tensor:
    return _polar_angle(n, 4, generator)[:, None]


def _log_starts(rows: Tensor) -> Tensor:
    return math.log(2) + 2 * _log_sine(rows[:, 0])


def _deaths(n: int, generator: torch.Generator | None = None) -> Tensor:
    return torch.stack([(1 + 2 * _polar_angle(n, 4, generator)) / 3, _polar_angle(n, 3, generator)], dim=1)


def _log_deaths(rows: Tensor) -> Tensor:
    return math.log(2 / KILLED_MASS) + 2 * _log_sine((3 * rows[:, 0] - 1) / 2) + _log_sine(rows[:, 1])
