"""The half-steps of iterative proportional fitting, as losses on one ensemble of paths."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from nsb._networks.density_ratio import logistic_loss
from nsb._process.ensemble import Ensemble, death_masses
from nsb._process.potentials import Potentials
from nsb._samples.scaled_problem import ScaledProblem
from nsb._util.random import resample

_CLIP = 3.0  # the largest log importance weight, beyond the path's own survival
_START_SHARE = 0.05  # of the nodes that train φ: an error in φ(0, ·) is the only one that biases Λ
_DYING = 1.5  # where particles die, an error in log φ is an error in the log killing rate, so φ trains more there
_TILT = 0.3, 30.0  # the least and the most that a node's killing rate, over the killed mass, raises its weight


def phi_losses(
    potentials: Potentials, paths: Ensemble, values: Tensor, grads: Tensor | None, updates: int, batch: int
) -> Iterator[Tensor]:
    """Fit φ to its Feynman–Kac targets, on nodes drawn where particles live and die."""
    weights = (paths.log_survival + paths.log_widths).exp() * (1 + _DYING * paths.rate.clamp(max=100))
    weights[0] += _START_SHARE * weights.sum(0).mean()
    for nodes in resample(weights, updates * batch).split(batch):
        t, x = _at(paths, nodes)
        if grads is None:
            yield _value_loss(values.flatten()[nodes] - potentials.log_phi(t, x)).mean()
            continue
        value, grad = potentials.phi_field(t, x)
        excess = values.flatten()[nodes] - value
        miss = potentials.dynamics.noise(t, x).transposed_times(grad - grads.flatten(0, 1).index_select(0, nodes))
        yield (_value_loss(excess) + excess.detach().clamp(-2, 2).exp() * miss.square().sum(1) / 2).mean()


def _value_loss(excess: Tensor) -> Tensor:
    """exp(e) - e - 1, which is least where φ is the mean of exp(y); continued linearly beyond the clip."""
    capped = excess.clamp(max=_CLIP)
    return capped.exp() * (1 + excess - capped) - excess - 1


class SourceFit:
    """Fit Λ̂ by classifying deaths against the living, and φ(T, ·) by classifying survivors against the last nodes.

    The true log odds are G - log φ and log φ(T, ·) - log φ, plus constants. The log φ in them cancels against that in
    the nodes' weights, so it is read once, when the paths are new.
    """

    def __init__(
        self, potentials: Potentials, scaled: ScaledProblem, paths: Ensemble, updates: int, batch: int
    ) -> None:
        self.potentials, self.paths, self.updates, self.batch = potentials, paths, updates, batch
        self.deaths = self.survivors = None
        with torch.no_grad():
            if scaled.deaths is not None:
                t, z = scaled.deaths.draw(updates * batch).to(paths.x)
                log_phi = potentials.log_phi(t, z)
                self.deaths = t, z, log_phi + self._tilt(potentials.log_death(t, z) - log_phi)
            if scaled.survivors is not None:
                z = scaled.survivors.draw(updates * batch).x.to(paths.x)
                self.survivors = z, potentials.log_phi(z.new_ones(len(z)), z)

    def _tilt(self, log_rate: Tensor) -> Tensor:
        """The living are drawn mostly where the model kills, since a classifier learns least from easy cases."""
        return ((log_rate.exp() / self.potentials.fates.killed_mass).clamp(max=_TILT[1]) + _TILT[0]).log()

    def losses(self) -> Iterator[Tensor]:
        potentials, paths, fates, n = self.potentials, self.paths, self.potentials.fates, self.updates * self.batch
        with torch.no_grad():
            log_living = _clipped_living(paths, potentials.log_phi(paths.x.new_zeros(paths.x.shape[1]), paths.x[0]))
        tilt = self._tilt(paths.log_death - paths.log_phi) if self.deaths else torch.zeros_like(log_living)
        in_time, at_end, known = log_living + paths.log_widths + tilt, log_living[-1], paths.log_phi + tilt
        nodes, ends = (resample(each.flatten().softmax(0), n) for each in (in_time, at_end))
        for rows in torch.arange(n).split(self.batch):
            loss = paths.x.new_zeros(())
            if self.deaths is not None:
                t, z, log_phi = (each[rows] for each in self.deaths)
                living_t, living_x = _at(paths, nodes[rows])
                t = torch.cat([t, living_t])
                log_rate = potentials.log_death(t, torch.cat([z, living_x]))
                log_rate = log_rate - torch.cat([log_phi, known.flatten()[nodes[rows]]])
                loss = loss + _contrast(log_rate, in_time, fates.killed_mass)
            if self.survivors is not None:
                z, log_phi = (each[rows] for each in self.survivors)
                log_final = potentials.log_final(torch.cat([z, paths.x[-1, ends[rows]]]))
                log_final = log_final - torch.cat([log_phi, paths.log_phi[-1, ends[rows]]])
                loss = loss + _contrast(log_final, at_end, fates.survival)
            yield loss


def _contrast(log_ratio: Tensor, log_weights: Tensor, mass: float) -> Tensor:
    """The logistic loss of data (first half) against weighted nodes (second half), at its best intercept.

    An imperfect classifier sets its level too high. Freed of that job, it leaves the masses to c. Newton's method
    finds the intercept, from the one that each side's total mass implies.
    """
    level = log_weights.flatten().logsumexp(0) - math.log(log_weights.shape[-1] * mass)
    for _ in range(2):
        chance = (log_ratio.detach() + level).sigmoid()
        level += ((0.5 - chance.mean()) / ((chance * (1 - chance)).mean() + 1e-3)).clamp(-1.5, 1.5)
    return logistic_loss(log_ratio + level)


def fate_masses(potentials: Potentials, paths: Ensemble) -> Tensor:
    """The masses that the process kills around each knot of c, and then the mass that survives."""
    dying = death_masses(paths.hazard)
    return torch.cat([dying @ potentials.hats(paths.times), (-paths.hazard.sum(0)).exp().mean()[None]])


def match_masses(potentials: Potentials, masses: Tensor, damping: float, leak: float = 0.0) -> None:
    """Move c towards the masses wanted: with no damping, a Newton step on the dual.

    The classifier sets the times of death too, and on a coarse grid the two never quite agree. The leak draws c
    towards a constant, or the two would pull apart without end.
    """
    fates, wanted = potentials.fates, potentials.wanted_masses()
    if not fates.killed_mass:
        return
    dying, surviving, slack = masses[:-1], masses[-1], 1e-3 * fates.killed_mass  # a stretch with no deaths is left be
    change = _shortfall(dying, wanted, slack) if fates.deaths else _shortfall(dying.sum(), wanted.sum(), slack)
    change = change - _shortfall(surviving, fates.survival, 1e-4)
    bend = potentials.offsets - potentials.offsets @ wanted / wanted.sum()
    potentials.move_offsets(damping * (change.clamp(-3, 3) - leak * bend))


def _shortfall(found: Tensor, wanted: Tensor | float, slack: float) -> Tensor:
    """About log(wanted / found), but linear in `found`, so that its noise brings no bias."""
    return ((wanted - found) / (wanted + slack)).clamp_min(-3)


def _clipped_living(paths: Ensemble, log_phi_start: Tensor) -> Tensor:
    return torch.minimum(paths.log_living(log_phi_start), paths.log_survival + _CLIP)


def _at(paths: Ensemble, nodes: Tensor) -> tuple[Tensor, Tensor]:
    return paths.times[nodes // paths.x.shape[1]], paths.x.flatten(0, 1).index_select(0, nodes)
