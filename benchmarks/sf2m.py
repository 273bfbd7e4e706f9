"""The peer for classical bridges: SF2M, with torchcfm's matcher. It needs `pip install --no-deps torchcfm`."""

import math
import time
from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Tuning:
    width: int
    batch: int
    learning_rate: float
    coupling: str  # torchcfm's minibatch plan: "exact" or "sinkhorn"


class SF2M(nn.Module):
    """One perceptron gives the flow and the score, so the forward drift is flow + σ² score / 2."""

    def __init__(self, dim: int, sigma: float, tuning: Tuning) -> None:
        super().__init__()
        self.sigma, self.tuning, width = sigma, tuning, tuning.width
        hidden = [nn.Linear(dim + 1, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
        self.layers = nn.Sequential(*hidden, nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 2 * dim))

    def forward(self, t: Tensor, x: Tensor) -> tuple[Tensor, ...]:
        return self.layers(torch.column_stack([4 * t - 2, x])).chunk(2, 1)

    def fit(self, starts: Tensor, ends: Tensor, seconds: float) -> "SF2M":
        """The learning rate falls to zero as the time runs out."""
        from torchcfm.conditional_flow_matching import SchrodingerBridgeConditionalFlowMatcher

        matcher = SchrodingerBridgeConditionalFlowMatcher(self.sigma, self.tuning.coupling)
        optimiser, began = torch.optim.AdamW(self.parameters()), time.process_time()
        while (spent := (time.process_time() - began) / seconds) < 1:
            optimiser.param_groups[0]["lr"] = self.tuning.learning_rate * (1 - spent)
            pair = [side[torch.randint(len(side), (self.tuning.batch,))].float() for side in (starts, ends)]
            t = 0.002 + 0.996 * torch.rand(self.tuning.batch)  # the targets are unbounded at both ends
            t, x, target, noise = matcher.sample_location_and_conditional_flow(*pair, t=t, return_noise=True)
            flow, score = self(t, x)
            loss = (flow - target).square().mean() + (
                matcher.compute_lambda(t)[:, None] * score + noise
            ).square().mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        return self

    @torch.no_grad()
    def control(self, t: Tensor, x: Tensor) -> Tensor:
        flow, score = self(t.float(), x.float())
        return flow + score  # compute_lambda scales the score by σ² / 2

    def killing_rate(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def positions(self, starts: Tensor, kept: int, steps: int = 100) -> Tensor:
        """Euler paths at `kept` even times."""
        x, places = starts.float(), [starts.float()]
        for step in range(steps):
            drift = self.control(x.new_full((len(x),), (step + 0.5) / steps), x)
            x = x + drift / steps + self.sigma * torch.randn_like(x) / math.sqrt(steps)
            if (step + 1) % (steps // (kept - 1)) == 0:
                places.append(x)
        return torch.stack(places)
