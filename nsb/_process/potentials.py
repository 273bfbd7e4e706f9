"""The potentials of the Schrödinger system, in internal units."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from nsb._networks.custom import Make, make_network
from nsb._networks.network import Shape
from nsb._networks.passes import Field, field, frozen, value
from nsb._process.clock import BINS, Clock, accumulate, interpolate
from nsb._process.dynamics import Dynamics, gradient

KNOTS = 13  # of c
LEVELS = 129  # knots of ℓ
NEVER = -1e4  # the logarithm of zero, kept finite so that differences of logarithms stay defined
# With a killed mass of exactly 1, φ(T) = 1 would need Λ = ∞, so this share is left to survive.
LEAST_SURVIVAL = 1e-6
_FASTEST = 100.0
_PINNED = 64.0  # the prior's variance over that of a mode of the survivors


@dataclass(frozen=True)
class Fates:
    """What the problem fixes of the particles' ends."""

    killed_mass: float
    deaths: bool
    survivors: bool
    prior_hazard: float  # a typical V, times the horizon
    end_variance: float = 1.0  # of the survivors within one mode
    noise_variance: float = 0.0  # that the prior adds over the horizon
    levelled_hazard: float = 0.0  # the part of `prior_hazard` that is left to the level ℓ
    missing: str | None = None  # "times" or "places", if the deaths are only half known
    span: tuple[float, float] = (0.0, 1.0)  # the times beyond which the network of the deaths stands still

    @property
    def timed(self) -> bool:
        return self.deaths and self.missing != "times"

    @property
    def placed(self) -> bool:
        return self.deaths and self.missing != "places"

    @property
    def complete(self) -> bool:
        return self.timed and self.placed

    @property
    def survival(self) -> float:
        return max(1 - self.killed_mass, LEAST_SURVIVAL)

    @property
    def hazard(self) -> float:
        """The rate at which the surviving experts of φ start out decaying, backward from T."""
        return self.prior_hazard - self.levelled_hazard

    def curvature(self, t: Tensor) -> Tensor:
        """The size of log φ's curvature, where the survivors are so tight that no network would grow to it in time."""
        if self.noise_variance < _PINNED * self.end_variance:
            return torch.ones_like(t)
        return 1 / (self.end_variance + self.noise_variance * (1 - t))


class Potentials(nn.Module):
    """log φ, and its two sources: G = log VΛ at deaths and log φ(T, ·) at survival.

    Since ΛΛ̂ = Q, the network `death` gives log Λ̂ too: log V + log Q − log Λ̂ = G = death + log q(t) + c(t) + ℓ(t).
    Here q is the density of the death times, and c is piecewise linear. Otherwise Λ depends only on what was observed:

        G = log V + [death(x), if places are known] + [log q(t) + c(t) + ℓ(t) if times are known, or else a constant c].

    φ is a sum of experts for surviving and experts for dying. The latter are weighted by ∫ₜ q exp(c), so that they
    vanish at T and follow a change of c at once. The level ℓ(t) is added to log φ. It supplies what a regression of
    gradients cannot, and where G has it too, it changes neither the control nor the killing rate.
    """

    offsets: Tensor
    remaining: Tensor
    levels: Tensor

    def __init__(self, dynamics: Dynamics, clock: Clock, fates: Fates, shape: Shape, make: Make | None = None) -> None:
        super().__init__()
        self.dynamics, self.clock, self.fates = dynamics, clock, fates
        self.phi = make_network(shape, make)
        source = replace(shape, experts=max(shape.experts // 2, 1))
        self.death = make_network(source, make) if fates.placed else None
        self.surviving = 1 if not fates.survivors else shape.experts // 2 if fates.killed_mass else shape.experts
        odds = math.log(max(fates.killed_mass, 1e-30) / fates.survival)
        self.register_buffer("offsets", torch.tensor([odds - fates.hazard] * KNOTS))
        self.register_buffer("remaining", torch.zeros(BINS + 1))
        self.register_buffer("levels", torch.zeros(LEVELS))
        self.float().move_offsets(torch.zeros_like(self.offsets))

    def grid(self, steps: int, shift: float | None = None) -> Tensor:
        """Times for one batch of paths, shifted at random so that batches together cover every t."""
        return self.clock.grid(steps, self.fates.survival, float(torch.rand(())) if shift is None else shift)

    def wanted_masses(self) -> Tensor:
        """The mass that the data kill around each knot of c."""
        middles = (torch.arange(BINS).to(self.offsets) + 0.5) / BINS
        return self.fates.killed_mass / BINS * self.clock.density @ self.hats(middles)

    def move_offsets(self, change: Tensor) -> None:
        self.offsets += change
        middles = (torch.arange(BINS).to(change) + 0.5) / BINS
        weights = self.clock.density * interpolate(self.offsets - self.offsets.max(), self.clock(middles)).exp() / BINS
        self.remaining[:-1] = weights.flip(0).cumsum(0).flip(0)

    def log_phi(self, t: Tensor, x: Tensor) -> Tensor:
        return value(self.phi, self.clock(t), x, *self.expert_weights(t))

    def phi_field(self, t: Tensor, x: Tensor) -> Field:
        return field(self.phi, self.clock(t), x, *self.expert_weights(t))

    def log_death(self, t: Tensor, x: Tensor) -> Tensor:
        """G = log VΛ. The killing rate is exp(G - log φ)."""
        return self.death_learned(t, x) + self.death_timing(t) + self.death_prior_term(t, x)

    def death_learned(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(t) if self.death is None else value(self.death, self.death_clock(t), x)

    def death_clock(self, t: Tensor) -> Tensor:
        """It stands still if no times of death are known, and otherwise in the first and last half step.

        Paths have nodes at exactly 0 and T and none just beside them, whereas deaths fall anywhere. A classifier that
        could see that would learn it, and put a spike into G.
        """
        return self.clock(t.clamp(*self.fates.span)) if self.fates.timed else torch.full_like(t, 0.5)

    def log_rate_limit(self, t: Tensor) -> Tensor:
        """A bound on the log killing rate, a hundred times above what the data's own hazard suggests.

        No time step resolves a faster rate, so only a stray extrapolation of G - log φ reaches it.
        """
        fates = self.fates
        alive = fates.survival + fates.killed_mass * (1 - interpolate(accumulate(self.clock.density), t))
        hazard = fates.killed_mass * self.clock.log_density(t).exp() / alive
        return (_FASTEST * (1 + hazard + (0 if fates.complete else fates.prior_hazard))).log()

    def log_final(self, x: Tensor) -> Tensor:
        """log φ(T, ·) as the constraints set it, which is 0 unless survivors are given."""
        return self.log_phi(x.new_ones(len(x)), x) if self.fates.survivors else x.new_zeros(len(x))

    def final_field(self, x: Tensor) -> Field:
        if not self.fates.survivors:
            return Field(x.new_zeros(len(x)), torch.zeros_like(x))
        return self.phi_field(x.new_ones(len(x)), x)

    def hats(self, t: Tensor) -> Tensor:
        """The basis of c at these times, of shape (n, KNOTS)."""
        return (1 - (self.clock(t)[:, None] * (KNOTS - 1) - torch.arange(KNOTS).to(t)).abs()).clamp_min(0)

    def death_timing(self, t: Tensor) -> Tensor:
        """The part of G that depends on t alone: log q + c + ℓ."""
        if not self.fates.killed_mass:
            return torch.full_like(t, NEVER)
        experts = 1 if self.death is None else self.death.shape.experts
        offset = interpolate(self.offsets, self.clock(t)) - math.log(experts)
        return self.clock.log_density(t) + offset + (self.level(t) if self.fates.timed else 0)

    def level(self, t: Tensor) -> Tensor:
        return interpolate(self.levels, self.clock(t))

    def death_prior_term(self, t: Tensor, x: Tensor) -> Tensor:
        """The part of G that comes from V: nobody dies where it is 0, and G follows log V unless Q is known whole."""
        killing = self.dynamics.killing(t, x)
        if self.fates.complete:
            return torch.where(killing > 0, torch.zeros_like(killing), NEVER)
        return torch.where(killing > 0, (killing / self.fates.prior_hazard).clamp_min(1e-30).log(), NEVER)

    def expert_weights(self, t: Tensor) -> tuple[Tensor | float, Tensor]:
        """The scale and shift of φ's experts, which make φ(T, ·) = 1 exact unless survivors are given."""
        experts = self.phi.shape.experts
        survives = torch.arange(experts, device=t.device)[:, None] < self.surviving
        living = self.fates.hazard * (t - 1) - math.log(self.surviving)
        dying = interpolate(self.remaining, t).log().clamp_min(NEVER) + self.offsets.max()
        dying = dying - math.log(max(experts - self.surviving, 1)) + (0 if self.fates.killed_mass else NEVER)
        scale = torch.where(survives, self.fates.curvature(t) if self.fates.survivors else 1 - t, 1.0)
        return scale, torch.where(survives, living, dying) + self.level(t)


def from_format_1(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """It has no level, and has a third network, for survivors, on which no field depends."""
    return {name: each for name, each in state.items() if not name.startswith("survival.")} | {
        "levels": torch.zeros(LEVELS)
    }


class OnGrid:
    """The potentials at the nodes of a grid of times, for simulation."""

    def __init__(self, potentials: Potentials, times: Tensor) -> None:
        self.potentials, self.times = potentials, times
        readings, self.timing = potentials.clock(times), potentials.death_timing(times)
        self.phi = frozen(potentials.phi, readings, *potentials.expert_weights(times))
        death, readings = potentials.death, potentials.death_clock(times)
        self.death = None if death is None else frozen(death, readings, shift=self.timing)
        self.log_rate_limit = potentials.log_rate_limit(times)
        self.varies = callable(potentials.dynamics.prior.killing)

    def log_death(self, node: int, x: Tensor) -> Tensor:
        return self._with_prior_term(
            node, x, self.death.value(node, x) if self.death else self.timing[node].expand(len(x))
        )

    def death_field(self, node: int, x: Tensor) -> Field:
        learned, grad = self.death.field(node, x) if self.death else (self.timing[node].expand(len(x)), 0 * x)
        if self.varies and not self.potentials.fates.complete:
            found = gradient(lambda x: self.potentials.death_prior_term(self.times[node], x), x)
            grad = grad if found is None else grad + found
        return Field(self._with_prior_term(node, x, learned), grad)

    def _with_prior_term(self, node: int, x: Tensor, log_death: Tensor) -> Tensor:
        return log_death + self.potentials.death_prior_term(self.times[node], x) if self.varies else log_death
