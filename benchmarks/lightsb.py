"""LightSB, from the equations of Korotin, Gushchin and Burnaev, "Light Schrödinger Bridge" (ICLR 2024)."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

import nsb
from benchmarks.peer import Peer

FIRST_SCALE = 0.1


@dataclass(frozen=True)
class Tuning:
    components: int
    batch: int
    learning_rate: float


class LightSB(Peer):
    """With ε = σ², the potential is φ(1, y) = exp(|y|² / 2ε) v(y), where v = Σₖ αₖ N(rₖ, ε Sₖ) and Sₖ is diagonal.

    The plan is then π(y | x) = Σₖ αₖ(x) N(y; rₖ + Sₖ x, ε Sₖ) / c(x), in which c(x) is the sum of

        αₖ(x) = αₖ exp((xᵀ Sₖ x + 2 rₖᵀ x) / 2ε).

    Up to a constant, KL(exact ‖ model) is E log c(X₀) − E log v(X₁), which needs no pairs and no simulation.
    """

    def __init__(self, problem: nsb.Problem, tuning: Tuning) -> None:
        super().__init__(problem)
        self.tuning, self.epsilon = tuning, self.sigma**2
        self.log_alpha = nn.Parameter(torch.zeros(tuning.components))
        self.r = nn.Parameter(self.ends[torch.randperm(len(self.ends))[: tuning.components]])
        self.log_s = nn.Parameter(torch.full_like(self.r, math.log(FIRST_SCALE)))

    def fit(self, seconds: float) -> Self:
        optimiser = torch.optim.Adam(self.parameters(), self.tuning.learning_rate, fused=True)
        self.descend(self.loss, optimiser, self.tuning.batch, seconds)
        return self

    def loss(self, starts: Tensor, ends: Tensor) -> Tensor:
        return _log_sum(self._log_alpha_at(starts)).mean() - _log_sum(self._log_v_terms(ends)).mean()

    @torch.no_grad()
    def control(self, t: Tensor, x: Tensor) -> Tensor:
        """ε ∇log φ(t, x) = Σₖ wₖ (rₖ + (Sₖ − 1) x) / Dₖ, where Dₖ = 1 − t + t Sₖ and, in each coordinate,

        wₖ ∝ αₖ Π exp(((Sₖ − 1) x² + 2 rₖ x − t rₖ²) / 2εDₖ) / √Dₖ.
        """
        s, r, parts = self.log_s.double().exp(), self.r.double(), []
        for time, place in zip(t[:, None, None].split(256), x[:, None].split(256), strict=True):
            d = 1 - time + time * s
            exponent = ((s - 1) * place**2 + 2 * r * place - time * r**2) / (self.epsilon * d) - d.log()
            w = (self.log_alpha + exponent.sum(2) / 2).softmax(1)
            parts.append((w[..., None] * (r + (s - 1) * place) / d).sum(1))
        return torch.cat(parts)

    def positions(self, starts: Tensor, times: list[float]) -> Tensor:
        """An end from the plan, and a Brownian bridge to it."""
        k = torch.multinomial(self._log_alpha_at(starts).softmax(1), 1)[:, 0]
        s = self.log_s[k].exp()
        ends = self.r[k] + s * starts + (self.epsilon * s).sqrt() * torch.randn_like(starts)
        places = [starts]
        for now, later in zip([0.0, *times], times, strict=False):
            share = (later - now) / (1 - now) if later < 1 else 1.0
            spread = self.sigma * math.sqrt(share * (1 - later))
            places.append(places[-1].lerp(ends, share) + spread * torch.randn_like(ends))
        return torch.stack(places[1:])

    def _log_alpha_at(self, x: Tensor) -> Tensor:
        return self.log_alpha + (x.square() @ self.log_s.exp().T + 2 * x @ self.r.T) / (2 * self.epsilon)

    def _log_v_terms(self, y: Tensor) -> Tensor:
        """log αₖ N(y; rₖ, ε Sₖ), less a constant. The square is multiplied out, which makes it matrix products."""
        precision = (-self.log_s).exp() / self.epsilon
        offset = self.log_alpha - (self.r.square() * precision + self.log_s).sum(1) / 2
        return offset - y.square() @ precision.T / 2 + y @ (self.r * precision).T


def _log_sum(terms: Tensor) -> Tensor:
    # Terms this far below the largest add nothing, and their subnormal exponentials would slow the baseline.
    top = terms.detach().amax(1, keepdim=True)
    return top[:, 0] + (terms - top).clamp_min(-40).exp().sum(1).log()
