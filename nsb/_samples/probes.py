"""Quick measurements of the prior, from which the units and the defaults follow."""

import torch
from torch import Tensor

from nsb._process.dynamics import Dynamics
from nsb._process.euler import Displacement, integrate
from nsb._util.draws import Draws


def prior_spread(dynamics: Dynamics, starts: Tensor, steps: int = 64) -> Tensor:
    """Places that the prior visits, roughly: its drift is tamed, since a safe time step is not yet known."""

    def advance(node: int, x: Tensor, draw: Tensor) -> Displacement:
        t = x.new_tensor(node / steps)
        drift, noise = (dynamics.drift(t, x) / steps).clamp(-1, 1), dynamics.noise(t, x)
        return Displacement(drift, lambda draw: noise.times(draw) / steps**0.5)

    return integrate(advance, starts, range(0, steps + 1, 8)).flatten(0, 1).nan_to_num().clamp(-10, 10)


def stiffness(dynamics: Dynamics, probes: Draws) -> float:
    """The typical rate at which the drift changes with x, over a short random move."""
    move = 0.1 * torch.randn_like(probes.x)
    change = dynamics.drift(probes.t, probes.x + move) - dynamics.drift(*probes)
    return float((change.square().sum() / move.square().sum()).sqrt().nan_to_num(0, 0))


def peak_noise(dynamics: Dynamics, probes: Draws) -> float:
    """The largest ratio of σσᵀ to its mean, in any direction."""
    return float(_ratios(dynamics, probes).max())


def unevenness(dynamics: Dynamics, probes: Draws) -> float:
    """Half the mean square by which those ratios differ from 1, summed over the directions."""
    return float((_ratios(dynamics, probes) - 1).square().sum(1).mean() / 2)


def _ratios(dynamics: Dynamics, probes: Draws) -> Tensor:
    """The eigenvalues of σσᵀ over its mean, at a few hundred points."""
    if not callable(dynamics.prior.sigma):
        return torch.ones(1, 1)
    noise = dynamics.noise(*probes.at(slice(None, None, 16)))
    if noise.diagonal:
        return noise.sigma.square() / noise.sigma.square().mean(0)
    root = torch.linalg.cholesky(noise.covariance())
    return torch.linalg.svdvals(torch.linalg.solve_triangular(root, noise.sigma, upper=False)).square()
