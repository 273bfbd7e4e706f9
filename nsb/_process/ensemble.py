"""Simulated paths that carry their survival as a weight, and what the half-steps read from them."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from nsb._process.potentials import capped_rate
from nsb._process.timetable import cell_widths
from nsb._util.devices import float64_device
from nsb._util.draws import Draws

CLIP = 3.0  # the largest log importance weight, beyond the path's own survival
_KEPT = "times", "moments", "x", "start", "touch_t", "touch_x"  # in single precision, as the networks take them


@dataclass(frozen=True)
class Ensemble:
    """Paths on a grid of times. Fields have shape (nodes, paths, ...).

    A path that starts late has its own first point at every node before that, where no time passes for it.
    Where particles split, a path follows one line of descent, and stands for exp ∫ Bφ dt particles.
    """

    times: Tensor
    moments: Tensor  # each path's own time at each node; of shape (nodes, 1) if all start at 0
    log_rate_limit: Tensor  # of shape (nodes,)
    detail: Tensor  # of shape (nodes,): the KL of each death's time within its node's cell
    x: Tensor
    start: Tensor  # the logarithms of the two parts of the start's φ
    log_phi: Tensor
    log_death: Tensor  # G = log VΛ
    killing: Tensor  # V
    births: Tensor  # B
    birth_rate: Tensor  # Bφ
    control_cost: Tensor  # ½|σᵀ∇log φ|², and the prior's running cost c
    log_prior: Tensor  # −∫ (V + B − Bφ + c) dt up to a node, plus the log of the path's prior density over the model's

    @cached_property
    def log_widths(self) -> Tensor:
        return cell_widths(self.moments).clamp_min(1e-30).log()

    @cached_property
    def log_presence(self) -> Tensor:
        """The share of each node's cell in which a path has started."""
        return self.log_widths - cell_widths(self.times).log()[:, None]

    @cached_property
    def log_on_the_way(self) -> Tensor:
        """What each path adds to φ(0, X₀) by dying within each step."""
        dying = self.log_prior + self.log_death
        return torch.logaddexp(dying[:-1], dying[1:]) + (self.moments.diff(dim=0) / 2).log()

    @cached_property
    def log_ends(self) -> Tensor:
        """What each path adds to φ(0, X₀) by dying at each node, and in a last row by surviving."""
        surviving = self.log_prior[-1] + self.log_phi[-1]
        return torch.cat([self.log_prior + self.log_death + self.log_widths, surviving[None]])

    @cached_property
    def log_w(self) -> Tensor:
        """What each path collects in all, over φ(0, X₀). Its variance is 0 once φ is the exact one for Λ."""
        return self.log_ends.logsumexp(0) - self.log_phi[0]

    @cached_property
    def rate(self) -> Tensor:
        return capped_rate(self.log_death, self.log_phi, self.log_rate_limit[:, None])

    @cached_property
    def hazard(self) -> Tensor:
        """The killing rate, integrated over each node's cell."""
        return self.rate * cell_widths(self.moments)

    @cached_property
    def log_survival(self) -> Tensor:
        """The model's chance of living to each node."""
        return -running_integral(self.rate, self.moments)

    @cached_property
    def log_family(self) -> Tensor:
        """The particles that a path stands for at each node, if it lives."""
        return running_integral(self.birth_rate, self.moments)

    @cached_property
    def log_population(self) -> Tensor:
        return self.log_survival + self.log_family

    @cached_property
    def log_counts(self) -> Tensor:
        """The mean number of particles that end in each of the ways of `log_chances`."""
        return self.log_chances + self._log_family_at_ends

    @cached_property
    def _log_family_at_ends(self) -> Tensor:
        return torch.cat([self.log_family, self.log_family[-1:]])

    @cached_property
    def log_w_of_kin(self) -> Tensor:
        """What the rest of a path's family adds to its log w, on average. Each line adds its own."""
        running = self.log_prior + self.log_phi - self.log_survival
        return ((self.log_population.exp() - self.log_survival.exp())[:-1] * running.diff(dim=0)).sum(0)

    @cached_property
    def log_chances(self) -> Tensor:
        """Each path's chance of dying at each node, and in a last row of surviving."""
        zero = torch.zeros_like(self.hazard[:1])
        return self._log_arriving + torch.cat([(-(-self._some_hazard).expm1()).log(), zero])

    @cached_property
    def _log_arriving(self) -> Tensor:
        """The chance of living into each node's cell, and in a last row of outliving the last."""
        return -torch.cat([torch.zeros_like(self.hazard[:1]), self.hazard.cumsum(0)])

    @cached_property
    def lived(self) -> Tensor:
        """The mean time that each path's family lives in each node's cell, allowing for death within it."""
        return (self.log_widths + self.log_counts[: len(self.times)] - self._some_hazard.log()).exp()

    @cached_property
    def _some_hazard(self) -> Tensor:
        return self.hazard.clamp_min(1e-30)

    def double(self) -> Self:
        """With its weights in double precision, on the CPU if its device has none."""
        device = float64_device(self.x.device)
        numbers = {each.name: getattr(self, each.name).to(device) for each in fields(self)}
        return type(self)(**{name: value if name in _KEPT else value.double() for name, value in numbers.items()})

    def kl(self) -> Tensor:
        """Each path's share of the KL from the prior, by Girsanov's theorem."""
        jumps = _poisson_kl(self.rate, self.killing) + _poisson_kl(self.birth_rate, self.births)
        return (self.lived * (self.control_cost + jumps + self.rate * self.detail[:, None])).sum(0)

    @cached_property
    def log_living(self) -> Tensor:
        """Weights that make the nodes a sample of φφ̂ however poor the control is, for φ̂(0, ·) = ρ₀ / φ(0, ·)."""
        line = torch.minimum(self.log_phi - self.log_phi[0] + self.log_prior, self.log_survival + CLIP)
        return line + self.log_family

    @cached_property
    def log_dying(self) -> Tensor:
        """Weights that make the places at each node a sample of ΛΛ̂."""
        return self.log_living + self.log_death - self.log_phi + self.log_presence

    def at(self, nodes: Tensor) -> Draws:
        """Nodes are counted path by path within each time."""
        t = self.moments.expand(-1, self.x.shape[1]).flatten()[nodes]
        return Draws(t, self.x.flatten(0, 1).index_select(0, nodes))


@dataclass(frozen=True)
class WalledEnsemble(Ensemble):
    """Paths that may also die on a wall, in each step. These fields have shape (steps, paths, ...).

    Among the ways in which a path may end, these deaths come after those at the nodes and before survival.
    """

    touch_t: Tensor
    touch_x: Tensor
    log_touching: Tensor  # the prior's chance of meeting a wall in the step
    log_wall: Tensor  # log Λ where it would
    log_absorbed: Tensor  # what dying there is worth: Λ times that chance, and the weight of the place
    log_onward: Tensor  # what surviving is worth: φ at the next node, times the weight of the step
    normal_cost: Tensor  # the KL of the surviving step across the walls, which `control_cost` leaves out

    @cached_property
    def _log_stopped(self) -> Tensor:
        """The model's chance of dying in each step, given that the path takes it."""
        return logsigmoid(self.log_absorbed - self.log_onward)

    @cached_property
    def _log_passed(self) -> Tensor:
        """The model's chance that no wall has taken the path before each node."""
        return pad(logsigmoid(self.log_onward - self.log_absorbed).cumsum(0), (0, 0, 1, 0))

    @cached_property
    def _log_collected(self) -> Tensor:
        return self.log_prior[:-1] + self.log_absorbed - self.killing[:-1] * (self.touch_t - self.moments[:-1])

    @cached_property
    def log_on_the_way(self) -> Tensor:
        return torch.logaddexp(super().log_on_the_way, self._log_collected)

    @cached_property
    def log_ends(self) -> Tensor:
        return _with_rows(super().log_ends, self._log_collected)

    @cached_property
    def log_survival(self) -> Tensor:
        return super().log_survival + self._log_passed

    @cached_property
    def _log_arriving(self) -> Tensor:
        return super()._log_arriving + torch.cat([self._log_passed, self._log_passed[-1:]])

    @cached_property
    def _log_stepping(self) -> Tensor:
        """The chance of living to take each step."""
        return self._log_arriving[:-2] - self.hazard[:-1]

    @cached_property
    def log_chances(self) -> Tensor:
        return _with_rows(super().log_chances, self._log_stepping + self._log_stopped)

    @cached_property
    def _log_family_at_ends(self) -> Tensor:
        return _with_rows(super()._log_family_at_ends, (self.log_family[:-1] + self.log_family[1:]) / 2)

    @property
    def log_wall_counts(self) -> Tensor:
        return self.log_counts[len(self.times) : -1]

    @cached_property
    def log_wall_dying(self) -> Tensor:
        """Weights that make the touches a sample of ΛΛ̂ on the walls."""
        odds = (self.log_absorbed - self.log_phi[:-1]).minimum(self._log_stopped + CLIP)
        return self.log_living[:-1] + odds

    def kl(self) -> Tensor:
        """Across a wall the control is singular, so there the KL is that of each step's own law."""
        stopped, passed = self._log_stopped, self._log_passed.diff(dim=0)
        steps = stopped.exp() * (stopped - self.log_touching) + passed.exp() * (passed + self.normal_cost)
        return super().kl() + ((self._log_stepping + self.log_family[:-1]).exp() * steps).sum(0)


def running_integral(values: Tensor, moments: Tensor) -> Tensor:
    areas = (values[1:] + values[:-1]) * (moments.diff(dim=0) / 2)
    return torch.cat([torch.zeros_like(values[:1]), areas.cumsum(0)])


def _poisson_kl(rate: Tensor, prior_rate: Tensor) -> Tensor:
    return torch.xlogy(rate, rate) - rate * (1 + prior_rate.clamp_min(1e-30).log()) + prior_rate


def _with_rows(ends: Tensor, rows: Tensor) -> Tensor:
    return torch.cat([ends[:-1], rows, ends[-1:]])
