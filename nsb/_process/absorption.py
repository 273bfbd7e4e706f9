"""The potentials beside absorbing walls, on which φ = Λ."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from nsb._networks.custom import Custom, Make, make_network
from nsb._networks.network import Head, Network, Shape
from nsb._process.boundary import Boundary
from nsb._process.dynamics import Dynamics
from nsb._process.potentials import Potentials
from nsb._process.start import NEVER, Fates, Start
from nsb._process.steps import Choosing
from nsb._process.timetable import Timetable, interpolate
from nsb._util.tracing import TRACING

BANDS = 3  # of the time until the wall is met, each with an expert of its own
KNOTS = 49  # of the wall's c, which has no q beside it
_CELLS, _POINTS = 4, 4  # of the quadrature in each band, and of Λ in each cell
_ROUGH = 32.0  # the bend beyond which a face is not flat even within a usual step
_FARTHEST = 8.5  # the argument of erfc beyond which it underflows


class Survey(NamedTuple):
    """What the set-up has measured of each absorbing face."""

    deviations: Tensor  # of the noise across it, over the whole time
    bends: Tensor  # one over the time for which it looks flat to a particle
    face_shares: Tensor  # of the deaths, or zeros if their places are not known


class Absorption(nn.Module):
    """What is fixed of the deaths on the walls, and the parts of log Λ that match their times and their faces.

    Those are c(t), and a level for each face. If the deaths are `pooled`, nothing tells them from the deaths by V, and
    they have the same Λ as those.
    """

    deviations: Tensor
    bends: Tensor
    face_shares: Tensor
    far_rate: Tensor  # at which the walls take those who are out of sight of every flat part

    def __init__(self, fates: Fates, timetable: Timetable, survey: Survey, pooled: bool) -> None:
        super().__init__()
        self.fates, self.timetable, self.pooled = fates, timetable, pooled
        self.offsets = nn.Parameter(torch.zeros(KNOTS if fates.timed else 1), requires_grad=False)
        self.face_levels = nn.Parameter(torch.zeros_like(survey.deviations), requires_grad=False)
        for name, values in survey._asdict().items():
            self.register_buffer(name, values.clone())
        unseen = (survey.bends / (1 + survey.bends)).min()
        self.register_buffer("far_rate", -math.log1p(-0.95 * min(fates.killed_mass, 1)) * unseen)
        self.float()

    @property
    def tells_faces(self) -> bool:
        return self.fates.placed and len(self.deviations) > 1

    def offset(self, t: Tensor) -> Tensor:
        if not self.fates.killed_mass:
            return torch.full_like(t, NEVER)
        return interpolate(self.offsets, self.timetable(t)) if self.fates.timed else self.offsets.expand_as(t)


class WalledPotentials(Potentials):
    """On the walls, log Λ = c(t) + its face's level + wall(t, x). With hⱼ the distance from a face over the noise
    across it, let

        S(ℓ, x) = exp(−rℓ) Πⱼ erf(hⱼ √(1/ℓ + bⱼ) / √2),

    which is about the chance of touching no wall within the time ℓ. A face with the bend b counts only nearby,
    since its distance says little beyond, and the rate r stands for the rest. Then φ is the usual one times
    S(T − t, x), plus

        −∫ exp(c(t + ℓ) − V̄ℓ) dS(ℓ, x),

    in which each band of ℓ is corrected by one more expert. The first band is Λ on the wall, where the others vanish.
    So the networks are given the singular part of the control, and need not learn it.
    """

    boundary: Boundary

    def __init__(
        self, dynamics: Dynamics, start: Start, shape: Shape, make: Make | None, absorption: Absorption
    ) -> None:
        super().__init__(dynamics, start, shape, make)
        self.absorption = absorption
        if absorption.bends.max() > _ROUGH:
            self.stepper = Choosing(self.boundary)
        self.wall: Network | Custom | Head | None = None
        if isinstance(self.phi, Network) and shape.wall_heads:
            self.wall = Head(self.phi, shape.heads)
        elif absorption.fates.placed:
            self.wall = make_network(shape.for_multiplier(), make)

    def timing(self, t: Tensor) -> list[Tensor]:
        """Also the ends ℓ of the quadrature's cells, and the mean of exp(c − V̄ℓ) over each."""
        distinct, index = (t, slice(None)) if TRACING.get() else t.unique(return_inverse=True)
        return [*super().timing(t), *(each[:, index] for each in self._cells(distinct))]

    def _cells(self, t: Tensor) -> tuple[Tensor, Tensor]:
        readings, count = self.start.timetable(t), BANDS * _CELLS * _POINTS
        shares = (torch.arange(1, 2 * count + 1).to(t)[:, None] / (2 * count)) ** 3
        moments = self.start.timetable.at_readings(readings + (1 - readings) * shares)
        lags = (moments - t).clamp_min(0).cummax(0).values + 1e-4 * (1 - t) * shares + 1e-12
        levels = self._level(moments[::2]) - self.fates.prior_hazard * lags[::2]
        levels = levels.unflatten(0, (-1, _POINTS)).logsumexp(1) - math.log(_POINTS)
        return lags[2 * _POINTS - 1 :: 2 * _POINTS], levels

    def log_psi(self, timing: list[Tensor], x: Tensor, parts: Tensor) -> Tensor:
        readings, scales, t, lags, levels = timing
        heights = (self.boundary.distances(t.expand(len(x)), x) / self.absorption.deviations).clamp_min(1e-9)
        by_face = _log_erf(heights * ((1 / lags[..., None] + self.absorption.bends) / 2).sqrt())
        log_clear = by_face.sum(2) - self.absorption.far_rate * lags
        if self.absorption.tells_faces:  # each counts by its share of the hazard
            levels = levels + ((-by_face).log().log_softmax(2) + self.absorption.face_levels).logsumexp(2)
        before = torch.cat([torch.zeros_like(log_clear[:1]), log_clear[:-1]])
        log_touching = before + (-(log_clear - before).expm1()).clamp_min(1e-34).log()
        bands = (levels + log_touching).unflatten(0, (BANDS, _CELLS)).logsumexp(1)
        return self.phi(
            readings,
            self.faded(t, x),
            scales,
            torch.cat([self.shifts(t, parts) + log_clear[-1], self.start.as_psi(bands)]),
        )

    def log_wall(self, t: Tensor, x: Tensor) -> Tensor:
        """log Λ, at places on the walls."""
        found = self._level(t) + self.wall_learned(t, x)
        if self.absorption.tells_faces:
            found = found + self.absorption.face_levels[self.boundary.nearest_face(t, x)]
        return found

    def wall_learned(self, t: Tensor, x: Tensor) -> Tensor:
        if self.wall is None:
            return torch.zeros_like(t)
        readings = self.start.timetable(t) if self.absorption.fates.timed else torch.full_like(t, 0.5)
        return self.wall(readings, x) - math.log(self.wall.shape.experts)

    def anchor(self) -> Tensor:
        return torch.cat([super().anchor(), self.weights_of(self.wall).detach()])

    def _level(self, t: Tensor) -> Tensor:
        if not self.absorption.pooled:
            return self.absorption.offset(t)
        return self.start.timetable.log_density(t) + self.start.offset(t) - math.log(self.fates.prior_hazard)


def _log_erf(z: Tensor) -> Tensor:
    """It is precise near 0, and also where erf rounds to 1."""
    return torch.where(z < 1, z.clamp(max=1).erf().log(), (-z.clamp(1, _FARTHEST).erfc()).log1p())
