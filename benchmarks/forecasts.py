"""Scores of a process against whole tracks that it has not seen. They share no code with nsb's learner."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import nsb
from benchmarks.distance import energy_distance
from nsb._data import Dataset, Tracks
from nsb._util.energy import energy_score

PARTICLES = 4000
MEMBERS = 100  # of each track's forecast
_STEPS = 256  # over the horizon


class Futures(NamedTuple):
    """n particles from each of m starts, at k times. The dead stay where they died."""

    places: Tensor  # (k, m, n, d)
    alive: Tensor  # (k, m, n)


Process = Callable[[Tensor, float, list[float], int], Futures]  # (starts, start time, later times, n)


def of_bridge(bridge: nsb.Bridge) -> Process:
    def process(starts: Tensor, now: float, times: list[float], n: int) -> Futures:
        paths = bridge.sample(n, times, starts=starts, start_time=now)
        return Futures(paths.positions.double().unflatten(1, (-1, n)), paths.alive.unflatten(1, (-1, n)))

    return process


def of_prior(prior: nsb.Prior, horizon: float) -> Process:
    @torch.no_grad()
    def process(starts: Tensor, now: float, times: list[float], n: int) -> Futures:
        generator, x = torch.Generator().manual_seed(0), starts.repeat_interleave(n, 0)
        left, kept = x.new_empty(len(x)).exponential_(generator=generator), []
        for begin, end in zip([now, *times], times, strict=False):
            steps = max(round(_STEPS * (end - begin) / horizon), 1)
            dt = (end - begin) / steps
            for step in range(steps):
                t = x.new_full((len(x),), begin + (step + 0.5) * dt)
                sigma, draw = prior.sigma_at(t, x), torch.randn(x.shape, generator=generator).double()
                noise = sigma * draw if sigma.ndim == 2 else (sigma * draw[:, None]).sum(2)
                left = left - prior.killing_at(t, x) * dt
                x = torch.where(left[:, None] > 0, x + prior.drift_at(t, x) * dt + noise * dt**0.5, x)
            kept.append((x.unflatten(0, (-1, n)), (left > 0).view(-1, n)))
        return Futures(*map(torch.stack, zip(*kept, strict=True)))

    return process


def persistence(starts: Tensor, now: float, times: list[float], n: int) -> Futures:
    """Everything stays as it is: in its place, and alive."""
    places = starts[None, :, None].expand(len(times), -1, n, -1)
    return Futures(places, torch.ones(places.shape[:3], dtype=torch.bool))


def outlast(tracks: Tracks, t: float) -> np.ndarray:
    return tracks.rows_until(t) < tracks.sizes


@dataclass(frozen=True)
class Exam:
    """The held-out tracks of a dataset, at eighths of its horizon. Each coordinate is in units of its deviation."""

    training: Tracks
    held_out: Tracks
    horizon: float
    scale: Tensor

    @classmethod
    def of(cls, data: Dataset) -> "Exam":
        assert data.tracks is not None and data.held_out is not None
        scale = torch.from_numpy(data.tracks.positions.std(0))
        return cls(data.training_tracks(), data.tracks.subset(data.held_out), data.horizon, scale)

    @property
    def times(self) -> list[float]:
        return [self.horizon * eighths / 8 for eighths in (1, 2, 3, 4)]

    def midlife(self, living: list[Tensor]) -> dict[str, float]:
        """The mean energy distance."""
        real = (torch.from_numpy(self.held_out.at(t)) for t in self.times)
        distances = [energy_distance(x / self.scale, y / self.scale) for x, y in zip(living, real, strict=True)]
        return {"mid-life": float(np.mean(distances))}

    def forecast(self, process: Process) -> dict[str, float]:
        """From the first time to the other three. Places are scored where the track lives, by the members that do."""
        now, *later = self.times
        tracks = self.held_out.subset(outlast(self.held_out, now))
        futures, scores = process(torch.from_numpy(tracks.at(now)), now, later, MEMBERS), []
        for t, places, alive in zip(later, *futures, strict=True):
            lives = torch.from_numpy(outlast(tracks, t))
            living = (alive | ~alive.any(1, keepdim=True))[lives]
            misses = (places[lives] - torch.from_numpy(tracks.at(t))[:, None]) / self.scale
            for members in (each[own] for each, own in zip(misses, living, strict=True)):
                scores.append(energy_score(members, members.new_full((len(members),), 1 / len(members))))
        chances = futures.alive.double().mean(2)
        # A finite ensemble adds its own variance to the squared error.
        noise = float((chances * (1 - chances)).mean()) / (MEMBERS - 1)
        return {"energy score": float(torch.stack(scores).mean()), "Brier score": self.brier(chances.numpy()) - noise}

    def brier(self, chances: np.ndarray) -> float:
        """Of the chances (3, m or 1) that the m tracks alive at the first time are alive at the other three."""
        now, *later = self.times
        tracks = self.held_out.subset(outlast(self.held_out, now))
        return float(((chances - np.array([outlast(tracks, t) for t in later])) ** 2).mean())

    def score(self, process: Process) -> dict[str, float]:
        starts = torch.from_numpy(self.training.starts)
        futures = process(starts, 0.0, self.times, -(-PARTICLES // len(starts)))
        return self.midlife([places[alive] for places, alive in zip(*futures, strict=True)]) | self.forecast(process)

    def baselines(self) -> dict[str, dict[str, float]]:
        tracks, rng = self.training, np.random.default_rng(0)
        starts, ends = rng.choice(tracks.starts, PARTICLES), rng.integers(len(tracks), size=PARTICLES)
        lives, moves = tracks.lives[ends], tracks.ends[ends] - starts
        lines = [starts[lives > t] + t / lives[lives > t, None] * moves[lives > t] for t in self.times]
        # No track is censored before the horizon, so Kaplan–Meier's estimate is the share still alive.
        alive = np.array([[outlast(tracks, t).sum()] for t in self.times])
        return {
            "straight lines": self.midlife(list(map(torch.from_numpy, lines))),
            "the training tracks": self.midlife([torch.from_numpy(tracks.at(t)) for t in self.times]),
            "persistence": self.forecast(persistence),
            "Kaplan–Meier": {"Brier score": self.brier(alive[1:] / alive[0])},
        }
