"""The potentials of the Schrödinger system, in internal units."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from nsb._closed_form.experts import Sums
from nsb._networks.custom import Custom, Make, make_network
from nsb._networks.fields import Field, composed
from nsb._networks.network import Head, Network, Shape
from nsb._process.boundary import boundary_of
from nsb._process.dynamics import Dynamics
from nsb._process.seam import Seam
from nsb._process.start import NEVER, Start
from nsb._process.steps import stepper_of

_FASTEST = 100.0


class Potentials(nn.Module):
    """log φ, and its two sources: G = log VΛ at deaths and log φ(T, ·) at survival. Networks correct the `start`:

        G = the start's G + death(t, x),
        φ = the start's surviving part × exp(surviving(t, x)) + its dying part × exp(dying(t, x)).

    Since ΛΛ̂ = Q, the network `death` gives log Λ̂ = log V + log Q − G too. It sees only what was observed of a death.
    The network `phi` gives `surviving` by its first experts, and `dying` by the others. If its shape has a head, that
    is `death`. A leg that ends at a snapshot of some coordinates has a `seam`, which is one more factor of φ.
    """

    log_shares: Tensor | None  # of the sources, if they are fitted
    advantages: Tensor | None  # each one's mean of log φ in the last round, less that of all
    seen_at_death: Tensor | None  # 0 for each coordinate that is free there, if any is
    seen_at_horizon: Tensor | None

    def __init__(self, dynamics: Dynamics, start: Start, shape: Shape, make: Make | None = None) -> None:
        super().__init__()
        self.dynamics, self.start, self.fates = dynamics, start, start.fates
        self.boundary = boundary_of(dynamics)
        self.stepper = stepper_of(dynamics, self.boundary)
        self.register_parameter("log_shares", None)
        self.register_buffer("advantages", None)
        self.register_buffer("seen_at_death", _seen(self.fates.free_at_death, shape.dim), persistent=False)
        self.register_buffer("seen_at_horizon", _seen(self.fates.free_at_horizon, shape.dim), persistent=False)
        self.phi = make_network(shape, make)
        self.death: Network | Custom | Head | None = None
        if isinstance(self.phi, Network) and shape.heads:
            self.death = Head(self.phi)
        elif self.fates.placed:
            self.death = make_network(shape.for_multiplier(), make)
        self.seam: Seam | None = None
        self.surviving = shape.experts // 2
        # Experts that were fitted to whole deaths hold all of Q. Otherwise Λ is smooth, and G follows log V.
        self.follows_killing = not (self.fates.timed and start.deaths.layout)

    def free_shares(self, log_shares: Tensor) -> None:
        """Let the rounds fit the sources' shares, beginning from these."""
        self.log_shares = nn.Parameter(log_shares.to(self.like, copy=True), requires_grad=False)
        self.advantages = torch.zeros_like(self.log_shares)

    def add_seam(self) -> None:
        assert self.seen_at_horizon is not None
        self.seam = Seam(self.phi.shape, self.seen_at_horizon)

    @property
    def like(self) -> Tensor:
        return self.start.timetable.density

    @property
    def has_experts(self) -> bool:
        """Whether the start is a closed form that was fitted to the ends, and not the prior."""
        return bool(self.start.deaths.layout or self.start.survivors.layout)

    @property
    def freedom(self) -> int:
        """The parameters of one network, by which draws are shrunk towards the mixture that the start was fitted to.

        A start with no experts gives 0. It is the prior, and stopping early is what shrinks towards that.
        """
        return sum(each.numel() for each in self.phi.parameters()) if self.has_experts else 0

    def grid(self, steps: int, shift: float | None = None) -> Tensor:
        """Times for one batch of paths, shifted at random so that batches together cover every t."""
        return self.start.timetable.grid(steps, self.fates.survival, float(torch.rand(())) if shift is None else shift)

    def log_phi(self, t: Tensor, x: Tensor) -> Tensor:
        return self.corrected(t)(x, self.parts(t, x))

    def parts(self, t: Tensor, x: Tensor) -> Tensor:
        """The logarithms of the start's two parts of φ."""

        def parts(t: Tensor, x: Tensor) -> Tensor:
            return torch.stack([self.start.surviving(t).value(x), self.start.dying(t).value(x)], -1)

        return self.start.by_time(parts, t, x)

    def phi_field(self, t: Tensor, x: Tensor) -> Field:
        def parts(t: Tensor, x: Tensor) -> Tensor:
            value, grad = _stacked([self.start.surviving(t), self.start.dying(t)], x)
            return torch.cat([value[..., None], grad], -1)

        found = self.start.by_time(parts, t, x)
        return composed(self.corrected(t), x, Field(found[..., 0], found[..., 1:]))

    def corrected(self, t: Tensor) -> partial[Tensor]:
        """log φ at these times, as a function of x and of the logarithms of the start's two parts."""
        return partial(self.correct, self.timing(t))

    def timing(self, t: Tensor) -> list[Tensor]:
        """What `correct` needs of the times, which run along the last axis of each."""
        return [self.start.timetable(t), self.scales(t), t]

    def correct(self, timing: list[Tensor], x: Tensor, parts: Tensor) -> Tensor:
        log_phi = self._own_factor(timing, x, parts)
        return log_phi if self.seam is None else log_phi + self.seam(timing[0], x)

    def _own_factor(self, timing: list[Tensor], x: Tensor, parts: Tensor) -> Tensor:
        return self.start.saturated(timing[2], self.log_psi(timing, x, parts))

    def log_psi(self, timing: list[Tensor], x: Tensor, parts: Tensor) -> Tensor:
        """log φ, but for the saturation that births may bring."""
        readings, scales, t = timing
        return self.phi(readings, self.faded(t, x), scales, self.shifts(t, parts))

    def faded(self, t: Tensor, x: Tensor) -> Tensor:
        """x, with the coordinates that the survivors lack fading out towards the horizon."""
        return x if self.seen_at_horizon is None else x * (1 - t[:, None] * (1 - self.seen_at_horizon))

    def shifts(self, t: Tensor, parts: Tensor) -> Tensor:
        """The two parts, dealt out to the experts that correct them."""
        parts = self.start.with_births(t, parts)
        counts = self.surviving, self.phi.shape.experts - self.surviving
        return torch.cat([(part - math.log(n)).expand(n, -1) for part, n in zip(parts.T, counts, strict=True) if n])

    def scales(self, t: Tensor) -> Tensor:
        """Of φ's experts. They make φ(T, ·) = 1 exact unless survivors are given."""
        survives = torch.arange(self.phi.shape.summed, device=t.device)[:, None] < self.surviving
        return torch.where(survives & (not self.fates.survivors), 1 - t, 1.0)

    def log_final(self, x: Tensor) -> Tensor:
        """The multiplier of the living: log φ(T, ·), but for a seam."""
        if not (self.fates.survivors or self.fates.branches):
            return x.new_zeros(len(x))
        t = x.new_ones(len(x))
        return self._own_factor(self.timing(t), x, self.parts(t, x))

    def final_learned(self, t: Tensor, x: Tensor) -> Tensor:
        """The network's part of log φ(T, ·), for t at the horizon."""
        surviving_alone = torch.stack([torch.zeros_like(t), torch.full_like(t, NEVER)], 1)
        return self.log_psi(self.timing(t[:1]), x, surviving_alone)

    def attending(self) -> list[Network]:
        """Its networks, if they attend to the shapes of a closed form."""
        networks = (each for each in (self.phi, self.death) if isinstance(each, Network))
        return [each for each in networks if self.has_experts and each.attends]

    def death_weights(self) -> Tensor:
        """Those that belong to G alone, in one vector."""
        return self.weights_of(self.death)

    def weights_of(self, network: nn.Module | None) -> Tensor:
        own = [] if network is None else list(network.parameters())
        return parameters_to_vector(own) if own else self.like.new_zeros(0)

    def anchor(self) -> Tensor:
        """The weights that belong to the multipliers alone, with those of G first."""
        return self.death_weights().detach()

    def log_death(self, t: Tensor, x: Tensor) -> Tensor:
        """G = log VΛ. The killing rate is exp(G - log φ)."""
        return self.death_fitted(t, x) + self.death_prior_term(t, x)

    def death_fitted(self, t: Tensor, x: Tensor) -> Tensor:
        """G, but for the part that comes from V."""

        def closed(t: Tensor, x: Tensor) -> Tensor:
            return self.start.log_death(t, self.start.timetable.log_density(t)).value(x)

        return self.start.by_time(closed, t, x) + self.death_learned(t, x)

    def death_learned(self, t: Tensor, x: Tensor) -> Tensor:
        if self.death is None:
            return torch.zeros_like(t)
        readings = self.start.timetable(t) if self.fates.timed else torch.full_like(t, 0.5)
        x = x if self.seen_at_death is None else x * self.seen_at_death
        return self.death(readings, x) - math.log(self.death.shape.experts)

    def death_prior_term(self, t: Tensor, x: Tensor) -> Tensor:
        """Nobody dies where V is 0."""
        killing = self.dynamics.killing(t, x)
        term = (killing / self.fates.prior_hazard).clamp_min(1e-30).log() if self.follows_killing else 0.0
        return torch.where(killing > 0, term, NEVER).to(killing)

    def log_lambda(self, t: Tensor, x: Tensor) -> Tensor:
        """log Λ, at those of the rows where V is not 0."""
        if self.follows_killing:
            return self.death_fitted(t, x) - math.log(self.fates.prior_hazard)
        killing = self.dynamics.killing(t, x)
        return (self.death_fitted(t, x) - killing.log())[killing > 0]

    def log_rate_limit(self, t: Tensor, log_q: Tensor) -> Tensor:
        """A bound on the log killing rate, a hundred times above what the data's own hazard suggests.

        Only a stray extrapolation of G - log φ reaches it. A start that needs a finer quadrature has faster rates.
        """
        fates = self.fates
        living = fates.survival + fates.killed_mass * self.start.timetable.left(t)
        hazard = fates.killed_mass * log_q.exp() / living
        return (_FASTEST * self.start.resolution * (1 + hazard + (0 if fates.complete else fates.prior_hazard))).log()


def _seen(free: Sequence[int], dim: int) -> Tensor | None:
    return torch.tensor([k not in free for k in range(dim)], dtype=torch.float32) if free else None


def capped_rate(log_death: Tensor, log_phi: Tensor, log_limit: Tensor) -> Tensor:
    """The killing rate VΛ / φ."""
    return torch.minimum(log_death - log_phi, log_limit).exp()


def birth_rate(births: Tensor, log_phi: Tensor, log_limit: Tensor) -> Tensor:
    """The rate Bφ of splitting, under the killing rate's cap."""
    return capped_rate(births.log(), -log_phi, log_limit)


def _stacked(parts: list[Sums], x: Tensor) -> Field:
    values, grads = zip(*(each.field(x) for each in parts), strict=True)
    return Field(torch.stack(values, -1), torch.stack(grads, -2))


class OnGrid:
    """The potentials at the nodes of a grid of times, for simulation."""

    def __init__(self, potentials: Potentials, times: Tensor) -> None:
        start = potentials.start
        log_q = start.timetable.log_cell_density(times)
        self.potentials = potentials
        self.times = times
        self.parts = [start.surviving(times), start.dying(times)]
        self.deaths = start.log_death(times, log_q)
        self.timing = potentials.timing(times)
        self.log_rate_limit = potentials.log_rate_limit(times, log_q)

    def start_field(self, node: int, x: Tensor) -> Field:
        value, grad = _stacked([each.at(slice(node, node + 1)) for each in self.parts], x[None])
        return Field(value[0], grad[0])

    def log_phi(self, node: int, x: Tensor) -> Tensor:
        parts = torch.stack([each.at(slice(node, node + 1)).value(x[None])[0] for each in self.parts], -1)
        return self._corrected(node)(x, parts)

    def phi_field(self, node: int, x: Tensor, start: Field | None = None) -> Field:
        return composed(self._corrected(node), x, start or self.start_field(node, x))

    def log_death(self, first: int, x: Tensor) -> Tensor:
        """At the places x, of shape (g, n, d), of the g nodes from the `first`."""
        nodes = slice(first, first + len(x))
        rows = self.times[nodes].repeat_interleave(x.shape[1]), x.flatten(0, 1)
        rest = self.potentials.death_learned(*rows) + self.potentials.death_prior_term(*rows)
        return self.deaths.at(nodes).value(x) + rest.view(x.shape[:2])

    def _corrected(self, node: int) -> partial[Tensor]:
        return partial(self.potentials.correct, [each[..., node : node + 1] for each in self.timing])
