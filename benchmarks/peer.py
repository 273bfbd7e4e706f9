"""What the peers share with an nsb.Bridge, so that one score serves them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

import nsb
from benchmarks.common import cpu_seconds

CHUNK = 4096


class Peer(nn.Module, ABC):
    """A model of a classical bridge between rows, whose prior is σ times a Brownian motion on [0, 1]."""

    def __init__(self, problem: Any) -> None:
        super().__init__()
        if not is_classical(problem):
            raise ValueError(f"a peer needs a Brownian prior with one σ, horizon 1 and no deaths, but got {problem}")
        self.sigma = float(problem.prior.sigma)
        self.starts, self.ends = problem.starts.rows.float(), problem.survivors.rows.float()

    @abstractmethod
    def fit(self, seconds: float) -> Self:
        """Train for this much CPU time."""

    @abstractmethod
    def control(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift, of shape (n, d)."""

    @abstractmethod
    def positions(self, starts: Tensor, times: list[float]) -> Tensor:
        """One path from each start at these rising times, of which the last is 1. The shape is (k, n, d)."""

    def killing_rate(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(t)

    @torch.no_grad()
    def sample(self, n: int, times: Any, seed: int = 0, *, starts: Tensor | None = None) -> nsb.Paths:
        """n paths from the data's starts, or n from each row of `starts`."""
        times = torch.as_tensor(times, dtype=torch.float64)
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            first = _some(self.starts, n) if starts is None else starts.float().repeat_interleave(n, 0)
            x = torch.cat([self.positions(part, [*times.tolist(), 1.0]) for part in first.split(CHUNK)], 1).double()
        return nsb.Paths(times, x[:-1], torch.full((len(first),), torch.inf, dtype=torch.float64), x[-1])

    def descend(
        self, loss: Callable[[Tensor, Tensor], Tensor], optimiser: torch.optim.Optimizer, batch: int, seconds: float
    ) -> None:
        """Minimise loss(starts, ends) over independent batches. The learning rate falls to 0 as the time runs out."""
        group, began = optimiser.param_groups[0], cpu_seconds()
        rate = group["lr"]
        while (spent := (cpu_seconds() - began) / seconds) < 1:
            group["lr"] = rate * (1 - spent)
            optimiser.zero_grad()
            loss(_some(self.starts, batch), _some(self.ends, batch)).backward()
            optimiser.step()


def is_classical(problem: nsb.Problem) -> bool:
    prior = problem.prior
    brownian = prior.drift is None and prior.killing == 0 and isinstance(prior.sigma, Tensor) and prior.sigma.ndim == 0
    return brownian and problem.horizon == 1 and problem.survivors is not None


def _some(rows: Tensor, n: int) -> Tensor:
    return rows[torch.randint(len(rows), (n,))]
