"""Quick measurements of the prior, from which the units and the defaults follow."""

import math
from functools import partial

import torch
from torch import Tensor

from nsb._closed_form.chart import Chart, uncorrelating_frame
from nsb._closed_form.placing import nearest_linear
from nsb._closed_form.spin import Spin
from nsb._process.boundary import Boundary, boundary_of
from nsb._process.dynamics import Dynamics, Noise
from nsb._process.euler import Displacement, integrate
from nsb._util.draws import Draws

_LAGS = [2.0**k for k in range(-5, 1)]
_SPARSE = 16  # probes, at one of which a whole matrix σ is analysed
_FLAT = 0.3  # the error of a linear distance, as a share of the noise that caused it
_EVENED = 0.25  # of the noise's unevenness, at most, may be left by a chart that is to be used


def prior_paths(dynamics: Dynamics, starts: Tensor, steps: int) -> Tensor:
    """Roughly, of shape (steps + 1, n, d). The drift is tamed, since a safe time step is not yet known.

    None dies, so every wall holds them back.
    """
    boundary = boundary_of(dynamics)

    def advance(node: int, x: Tensor, draw: Tensor) -> Displacement | Tensor:
        t = x.new_tensor(node / steps)
        drift, noise = (dynamics.drift(t, x) / steps).clamp(-1, 1), dynamics.noise(t, x)
        free = Displacement(drift, lambda draw: noise.times(draw) / steps**0.5)
        return free if boundary is None else boundary.confined(t, t + 1 / steps, x, x + free.at(draw)) - x

    return integrate(advance, starts, range(steps + 1)).nan_to_num().clamp(-10, 10)


def stiffness(dynamics: Dynamics, probes: Draws) -> float:
    """The typical rate at which the drift changes with x, over a short random move."""
    move = 0.1 * torch.randn_like(probes.x)
    change = dynamics.drift(probes.t, probes.x + move) - dynamics.drift(*probes)
    return float((change.square().sum() / move.square().sum()).sqrt().nan_to_num(0, 0))


def noise_across(boundary: Boundary, probes: Draws) -> Tensor:
    """|σᵀn| for each absorbing face, as a root mean square over the probes."""
    normals = boundary.faces(boundary.absorbing, *probes).normal
    return boundary.dynamics.noise(*probes).across(normals).square().sum(2).mean(0).sqrt()


def bends(boundary: Boundary, near: Draws) -> Tensor:
    """For each absorbing face, one over the longest time in which the noise leaves its distance nearly linear.

    It is judged from the points `near` the walls, and is 0 for a plane.
    """
    distance, normal = boundary.faces(boundary.absorbing, *near)
    sigma, found = boundary.dynamics.noise(*near), torch.full_like(distance[0], 2 / _LAGS[0])
    deviation, is_flat = sigma.across(normal).norm(dim=2), torch.ones_like(found, dtype=torch.bool)
    for lag in _LAGS:
        move = sigma.times(torch.randn_like(near.x)) * lag**0.5
        expected = distance + (normal @ move[..., None])[..., 0]
        error = (boundary.faces(boundary.absorbing, near.t, near.x + move).distance - expected) / deviation
        counted = (distance < deviation * lag**0.5) & (expected > 0)
        is_flat &= (error.square() * counted).sum(0) <= _FLAT**2 * lag * counted.sum(0)
        found[is_flat] = 1 / lag if lag < 1 else 0
    return found


def room(dynamics: Dynamics, starts: Tensor) -> float:
    """How far from the walls the prior's paths get, over the deviation of its noise across them."""
    if (boundary := boundary_of(dynamics)) is None:
        return math.inf
    x = prior_paths(dynamics, starts, 32)[::4]
    t = torch.linspace(0, 1, len(x)).repeat_interleave(len(starts))
    distance, normal = boundary.faces(boundary.walls, t, x.flatten(0, 1))
    heights = distance / dynamics.noise(t, x.flatten(0, 1)).across(normal).norm(dim=2).clamp_min(1e-20)
    return max(float(heights.amin(1).quantile(0.9)), 1e-3)


def peak_noise(dynamics: Dynamics, probes: Draws) -> float:
    """The largest ratio of σσᵀ to its mean, in any direction."""
    return float(_ratios(dynamics, probes).max())


def unevenness(dynamics: Dynamics, probes: Draws, chart: Chart | None = None) -> float:
    """Half the mean square by which those ratios differ from 1, summed over the directions."""
    return float((_ratios(dynamics, probes, chart) - 1).square().sum(1).mean() / 2)


def evening_chart(dynamics: Dynamics, probes: Draws) -> Chart | None:
    """Lamperti's, if the noise of each coordinate varies mostly with that coordinate, in x or in another frame.

    That must also be the prior's main departure from a linear one. Otherwise the networks have to mend the closed form
    anyway, and one that was fitted more closely to the wrong drift leaves them more to undo.
    """
    if dynamics.is_singular or not callable(dynamics.prior.sigma):
        return None
    noise = dynamics.noise(*probes)
    frames = [None] if noise.diagonal else [None, uncorrelating_frame(noise.sigma[::_SPARSE])]
    chart = min((Chart.of(probes.x, noise.sigma, each) for each in frames), key=partial(unevenness, dynamics, probes))
    before = unevenness(dynamics, probes)
    if not unevenness(dynamics, probes, chart) + 1e-4 < _EVENED * before:
        return None
    whitener = torch.linalg.cholesky(charted_noise(dynamics, probes, chart).covariance()).inverse().T
    places, drifts = charted_drift(dynamics, probes, chart)
    return chart if nearest_linear(places @ whitener, drifts @ whitener).misfit < before else None


def prior_spin(dynamics: Dynamics, probes: Draws, chart: Chart | None, whitener: Tensor) -> Spin | None:
    """The rotation in the prior's drift, if that has one."""
    places, drifts = charted_drift(dynamics, probes, chart)
    skew = nearest_linear(places @ whitener, drifts @ whitener).skew
    return None if skew is None else Spin.of(skew, whitener)


def charted_drift(dynamics: Dynamics, probes: Draws, chart: Chart | None) -> tuple[Tensor, Tensor]:
    """The places of the probes and the drift there, in the chart's coordinates."""
    drifts = dynamics.drift(*probes)
    if chart is None:
        return probes.x, drifts
    return chart(probes.x)[0], chart.drift(probes.x, drifts, dynamics.noise(*probes).sigma)


def charted_noise(dynamics: Dynamics, probes: Draws, chart: Chart | None) -> Noise:
    noise = dynamics.noise(*probes)
    return noise if chart is None else Noise(chart.noise(probes.x, noise.sigma), noise.diagonal)


def _ratios(dynamics: Dynamics, probes: Draws, chart: Chart | None = None) -> Tensor:
    """The eigenvalues of σσᵀ over its mean, at a few hundred points."""
    if not callable(dynamics.prior.sigma):
        return torch.ones(1, 1)
    noise = charted_noise(dynamics, probes.at(slice(None, None, _SPARSE)), chart)
    if dynamics.is_singular:  # then their sums
        sizes = noise.sigma.square().flatten(1).sum(1, keepdim=True)
        return sizes / sizes.mean()
    if noise.diagonal:
        return noise.sigma.square() / noise.sigma.square().mean(0)
    root = torch.linalg.cholesky(noise.covariance())
    return torch.linalg.svdvals(torch.linalg.solve_triangular(root, noise.sigma, upper=False)).square()
