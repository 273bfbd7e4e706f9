"""SF2M, with torchcfm's matcher. It needs `pip install --no-deps torchcfm`."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

import nsb
from benchmarks.peer import Peer

STEPS = 100


@dataclass(frozen=True)
class Tuning:
    width: int
    batch: int
    learning_rate: float
    coupling: str  # torchcfm's minibatch plan: "exact" or "sinkhorn"


class SF2M(Peer):
    """One perceptron gives the flow and the score, so the forward drift is flow + σ² score / 2."""

    def __init__(self, problem: nsb.Problem, tuning: Tuning) -> None:
        super().__init__(problem)
        self.tuning, width, dim = tuning, tuning.width, problem.dim
        hidden = [nn.Linear(dim + 1, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
        self.layers = nn.Sequential(*hidden, nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 2 * dim))

    def forward(self, t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        return self.layers(torch.column_stack([4 * t - 2, x])).chunk(2, 1)

    def fit(self, seconds: float) -> Self:
        from torchcfm.conditional_flow_matching import SchrodingerBridgeConditionalFlowMatcher

        matcher = SchrodingerBridgeConditionalFlowMatcher(self.sigma, self.tuning.coupling)

        def loss(starts: Tensor, ends: Tensor) -> Tensor:
            t = 0.002 + 0.996 * torch.rand(len(starts))  # the targets are unbounded at both ends
            t, x, target, noise = matcher.sample_location_and_conditional_flow(starts, ends, t=t, return_noise=True)
            flow, score = self(t, x)
            score_error = matcher.compute_lambda(t)[:, None] * score + noise
            return (flow - target).square().mean() + score_error.square().mean()

        self.descend(loss, torch.optim.AdamW(self.parameters(), self.tuning.learning_rate), self.tuning.batch, seconds)
        return self

    @torch.no_grad()
    def control(self, t: Tensor, x: Tensor) -> Tensor:
        flow, score = self(t.float(), x.float())
        return flow + score  # compute_lambda scales the score by σ² / 2

    def positions(self, starts: Tensor, times: list[float]) -> Tensor:
        """Euler paths, each time being rounded to a step."""
        x, places = starts, [starts]
        for step in range(STEPS):
            drift = self.control(x.new_full((len(x),), (step + 0.5) / STEPS), x)
            x = x + drift / STEPS + self.sigma * torch.randn_like(x) / math.sqrt(STEPS)
            places.append(x)
        return torch.stack([places[round(t * STEPS)] for t in times])
