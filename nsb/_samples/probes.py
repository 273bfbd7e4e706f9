"""Quick measurements of the prior, from which the units and the defaults follow."""

from collections.abc import Callable

import torch
from torch import Tensor

from nsb._networks.fields import field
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


def loudness(dynamics: Dynamics, probes: Draws) -> float:
    """The largest ratio of σσᵀ to its mean, in any direction, among a few hundred points. A constant σ gives 1."""
    if not callable(dynamics.prior.sigma):
        return 1.0
    noise = dynamics.noise(*probes.at(slice(None, None, 16)))
    sigma = noise.sigma.diag_embed() if noise.diagonal else noise.sigma
    relative = torch.linalg.solve_triangular(torch.linalg.cholesky(noise.covariance()), sigma, upper=False)
    return float(torch.linalg.matrix_norm(relative, 2).max()) ** 2


def is_smooth(dynamics: Dynamics, probes: Draws) -> bool:
    """Whether autograd accounts for how b, σ and V change. It does not for a jump, a look-up table or NumPy code."""
    t, x = probes.at(torch.randperm(len(probes.t))[:1024])
    left, right = torch.randn_like(x), torch.randn_like(x)
    functions: list[Callable[[Tensor], Tensor]] = [
        lambda x: (dynamics.drift(t, x) * left).sum(1),
        lambda x: (dynamics.noise(t, x).times(right) * left).sum(1),
        lambda x: dynamics.killing(t, x),
    ]
    move = 0.2 * torch.randn_like(x) / x.shape[1] ** 0.25
    for function in functions:
        grads = [field(function, x + move * (part + 0.5) / 4).grad for part in range(4)]
        predicted = sum((grad * move).sum(1) / 4 for grad in grads)
        change = function(x + move) - function(x)
        if not (change - predicted).abs().sum() <= 0.1 * change.abs().sum() + 1e-5 * function(x).abs().sum():
            return False
    return True
