"""Two ways to alternate between a forward and a backward drift, written from their papers.

Iterative Markovian fitting is that of Shi, De Bortoli, Campbell and Doucet, "Diffusion Schrödinger Bridge Matching"
(NeurIPS 2023). Proportional fitting is that of De Bortoli, Thornton, Heng and Doucet (NeurIPS 2021).
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn

import nsb
from benchmarks.peer import Peer

STEPS = 40
CACHED = 4096  # paths for each half-step


@dataclass(frozen=True)
class Tuning:
    width: int
    batch: int
    learning_rate: float
    passes: int


class DSBM(Peer):
    """Each half-step fits one drift to Brownian bridges between the ends that the other drift couples.

    Both drifts run on their own clock s from 0 to 1, the backward one from the ends to the starts.
    """

    def __init__(self, problem: nsb.Problem, tuning: Tuning) -> None:
        super().__init__(problem)
        self.tuning, self.drifts = tuning, nn.ModuleList(_perceptron(problem.dim, tuning.width) for _ in range(2))

    def fit(self, seconds: float) -> Self:
        for count in range(2 * self.tuning.passes):
            side = 1 - count % 2
            origins = (self.ends, self.starts)[side]
            paths = self._paths(1 - side, origins[torch.randint(len(origins), (CACHED,))]).flip(0)
            optimiser = torch.optim.Adam(self.drifts[side].parameters(), self.tuning.learning_rate)
            loss = partial(self._loss, side, paths if count else self._first(paths))
            self.descend(loss, optimiser, self.tuning.batch, seconds / (2 * self.tuning.passes))
        return self

    def _first(self, paths: Tensor) -> Tensor:
        """The first coupling is the independent one."""
        return torch.stack([self.ends[torch.randint(len(self.ends), (CACHED,))], paths[-1]])

    def _loss(self, side: int, paths: Tensor, *_: Tensor) -> Tensor:
        rows, s = torch.randint(CACHED, (self.tuning.batch,)), 0.995 * torch.rand(self.tuning.batch, 1)
        first, last = paths[0, rows], paths[-1, rows]
        x = first.lerp(last, s) + self.sigma * (s * (1 - s)).sqrt() * torch.randn_like(first)
        misses = self._drift(side, s[:, 0], x) - (last - x) / (1 - s)
        return (misses.square() / (1 + self.sigma**2 * s / (1 - s))).mean()

    def _drift(self, side: int, s: Tensor, x: Tensor) -> Tensor:
        return self.drifts[side](torch.column_stack([4 * s - 2, x]))

    @torch.no_grad()
    def _paths(self, side: int, x: Tensor) -> Tensor:
        places = [x]
        for step in range(STEPS):
            drift = self._drift(side, x.new_full((len(x),), (step + 0.5) / STEPS), x)
            places.append(x := x + drift / STEPS + self.sigma * torch.randn_like(x) / math.sqrt(STEPS))
        return torch.stack(places)

    @torch.no_grad()
    def control(self, t: Tensor, x: Tensor) -> Tensor:
        return self._drift(0, t.float(), x.float())

    def positions(self, starts: Tensor, times: list[float]) -> Tensor:
        return self._paths(0, starts)[[round(t * STEPS) for t in times]]


class ProportionalFitting(DSBM):
    """Each half-step fits one drift to the reversed steps of the other's paths, beginning with the prior's."""

    def _first(self, paths: Tensor) -> Tensor:
        return paths

    def _loss(self, side: int, paths: Tensor, *_: Tensor) -> Tensor:
        rows, steps = (torch.randint(most, (self.tuning.batch,)) for most in (CACHED, STEPS))
        x, later = paths[steps, rows], paths[steps + 1, rows]
        return (self._drift(side, (steps + 0.5) / STEPS, x) - STEPS * (later - x)).square().mean() / STEPS


def _perceptron(dim: int, width: int) -> nn.Module:
    layers = nn.Linear(dim + 1, width), nn.Linear(width, width), nn.Linear(width, width)
    last = nn.Linear(width, dim)
    nn.init.zeros_(last.weight)
    nn.init.zeros_(last.bias)
    return nn.Sequential(*(each for layer in layers for each in (layer, nn.SiLU())), last)
