"""A second task, from which the network of φ learns the shapes of the ends sooner than from a classifier.

A classifier gets one bit from a row, and little while the model's ends miss the data. Here each real end (τ, z) takes
one step backward, to x = z + σ √(τ − t) ξ at an earlier time t. An extra output f of the network learns the way back:

    σᵀ∇f(t, x) ≈ −ξ / √(τ − t).

That is d numbers from each row, at every scale of blur. This f is the log density of the blurred ends, which has the
shapes of log φ. It leaves out the prior's drift and φ̂, so it shares only the perceptron with φ, and biases nothing.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from nsb._networks.fields import field
from nsb._networks.network import Sharp
from nsb._process.potentials import Potentials
from nsb._util.draws import Draws

_WEIGHT = 2.0  # beside a classifier's loss
_FARTHEST = 0.4  # of the timetable's reading before an end, by which a step goes back
_SHORTEST = 1e-4
_FINEST = 0.01  # shorter lags all count alike


def denoising_losses(potentials: Potentials, output: int, ends: Draws, updates: int) -> Iterator[Tensor]:
    """One for each update. Each end is blurred by ξ and by −ξ, whose large terms at a short lag then cancel."""
    network, timetable = potentials.phi, potentials.start.timetable
    assert isinstance(network, Sharp)
    readings = timetable(ends.t) * (1 - _FARTHEST * torch.rand_like(ends.t))
    lags = (ends.t - timetable.at_readings(readings)).clamp_min(_SHORTEST)
    for k in range(updates):
        t, z, reading, lag = (torch.cat([each[k::updates]] * 2) for each in (*ends, readings, lags))
        draw = torch.randn_like(z[: len(z) // 2])
        draw = torch.cat([draw, -draw])
        sigma, deviation = potentials.dynamics.noise(t, z), lag.sqrt()[:, None]

        def log_density(x: Tensor, reading: Tensor = reading) -> Tensor:
            return network.outputs(reading, x)[output] - x.square().sum(1) / 2

        score = sigma.transposed_times(field(log_density, z + sigma.times(draw * deviation)).grad)
        yield _WEIGHT * ((lag + _FINEST).sqrt() * (score * (score / 2 + draw / deviation)).sum(1)).mean()
