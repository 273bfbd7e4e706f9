"""What training takes from the ends of the data: where backward paths begin, and where the networks first look."""

import torch
from torch import Tensor

from nsb._networks.network import Network
from nsb._process.clock import Clock
from nsb._process.ensemble import Ensemble, death_chances
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.draws import Draws
from nsb._util.random import resample

_SHORTEST_LIFE = 0.002
_THINNING = 0.12


def draw_ends(scaled: ScaledProblem, forward: Ensemble, n: int) -> tuple[Draws, Tensor]:
    """n ends of lives, and whether each is held fixed. Where the data lack time or place, the model's own stands in."""
    died = min(int(n * scaled.fates.killed_mass + torch.rand(())), n)
    parts, last = [], forward.log_survival[:-1].numel()
    if died and scaled.deaths is not None and scaled.fates.complete:
        parts.append(scaled.deaths.draw(died).to(forward.x))
    elif died:
        parts.append(forward.at(resample(death_chances(forward.hazard) + 1e-30, died)))
    if n > died and scaled.survivors is not None:
        parts.append(scaled.survivors.draw(n - died).to(forward.x))
    elif n > died:
        parts.append(forward.at(last + resample(forward.log_survival[-1].softmax(0), n - died)))
    t, x = Draws.join(parts)
    observed = (torch.arange(n, device=x.device) < died) | scaled.fates.survivors
    return Draws(t.clamp_min(_SHORTEST_LIFE), x), observed


def arrivals(earlier: ScaledProblem, paths: Ensemble, later: ScaledProblem, n: int) -> Tensor:
    """n of those who live through the `earlier` leg, in the units of the `later` one."""
    x = paths.x[-1, resample(paths.log_survival[-1].softmax(0), n)]
    return later.dynamics.units.inward(earlier.dynamics.units.outward(x.cpu())).to(x)


def backward_fractions(potentials: Potentials, steps: int) -> Tensor:
    """Where a backward path has its nodes, as shares of its life: even, unless survivors call for a finer end."""
    clock = potentials.clock if not potentials.fates.timed else Clock().to(potentials.offsets.device)
    # The last step is kept from being very short, since the variance of its target is one over its length.
    return clock.grid(steps, 1.0, 0.1 + 0.8 * float(torch.rand(())))


def aim_networks(potentials: Potentials, scaled: ScaledProblem) -> None:
    """Point the first layers at the planes in which curved ends have their shape, which gradients find only slowly."""
    if found := _planes(scaled):
        planes, strengths = (torch.cat(each) for each in zip(*found, strict=True))
        for network in _sine_networks(potentials):
            network.aim(planes, strengths.sqrt())


def thin_networks(potentials: Potentials, scaled: ScaledProblem, stride: float) -> None:
    """Keep the first layers from memorising noise across those planes. `stride` is a round's sum of learning rates."""
    kept = 2 * sum(len(planes) for planes, _ in _planes(scaled))
    if 0 < kept < len(scaled.noise):
        for network in _sine_networks(potentials):
            network.thin(kept, _THINNING * stride)


def _planes(scaled: ScaledProblem) -> list[tuple[Tensor, Tensor]]:
    found = [each.structure for each in scaled.curved_ends if each.structure]
    return [(each.planes, each.strengths) for each in found if each.planes is not None and each.strengths is not None]


def _sine_networks(potentials: Potentials) -> list[Network]:
    networks = potentials.phi, potentials.death
    return [each for each in networks if isinstance(each, Network) and each.shape.frequency]
