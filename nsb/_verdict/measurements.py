"""Measuring a trained process on fresh paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nsb._networks.gaussians import Gaussians, affordable
from nsb._process.clock import cell_edges
from nsb._process.ensemble import Ensemble
from nsb._process.potentials import Potentials
from nsb._samples.sources import Source
from nsb._util.draws import Draws
from nsb._util.random import resample, uniform

_COMPARED = 1500  # rows a side in the energy distance
_PERMUTATIONS = 200
_HEAVY = 50.0  # beyond this a weight counts logarithmically, or one stray path in 20,000 would decide the verdict


class Estimate(NamedTuple):
    mean: float
    error: float

    @classmethod
    def of(cls, values: Tensor) -> "Estimate":
        return cls(float(values.mean()), float(values.std(correction=0)) / math.sqrt(max(len(values) - 1, 1)))

    def plus(self, other: "Estimate", factor: float = 1.0) -> "Estimate":
        return Estimate(self.mean + factor * other.mean, math.hypot(self.error, factor * other.error))


class Measurements:
    """Collects, for each path, its expectations over the chance of dying at each node or of surviving.

    With w = exp(-log φ(0, X₀)) · (Λ at death, or φ(T, ·) at survival) · d(prior)/d(model), the exact bridge has w = 1.
    """

    def __init__(self, potentials: Potentials) -> None:
        self.potentials = potentials
        self.columns: dict[str, list[Tensor]] = {}
        self.deaths: list[Draws] = []
        self.survivors: list[Draws] = []

    def add(self, paths: Ensemble) -> None:
        hazard = paths.hazard.double()
        before = torch.cat([torch.zeros_like(hazard[:1]), hazard.cumsum(0)])
        log_chances = torch.cat([(-(-hazard).expm1()).clamp_min(1e-300).log(), torch.zeros_like(hazard[:1])]) - before
        log_worths = (paths.log_ends - paths.log_phi[0]).double().clamp(max=30)  # of chance × w
        chances, raw = log_chances.exp(), log_worths.exp().sum(0)
        w = torch.where(raw > _HEAVY, _HEAVY * (1 + (raw / _HEAVY).log()), raw)
        found = {
            "killed": 1 - chances[-1],
            "kl": paths.kl().double(),
            "gap": w - 1 + (chances * (log_chances - log_worths)).sum(0),
            "w": w,
            "raw_w": raw,
            "log_phi": paths.log_phi[0].double(),
        }
        for name, values in found.items():
            self.columns.setdefault(name, []).append(values)
        n, edges = paths.x.shape[1], cell_edges(paths.times)
        nodes, ends = resample(chances[:-1], n), resample(chances[-1], n)
        t = torch.lerp(edges[nodes // n], edges[nodes // n + 1], uniform(n, like=edges))
        self.deaths.append(Draws(t, paths.x.flatten(0, 1)[nodes]))
        self.survivors.append(Draws(torch.ones_like(t), paths.x[-1, ends]))

    def __getitem__(self, name: str) -> Tensor:
        return torch.cat(self.columns[name])

    def lower_bound(self, deaths: Source | None, survivors: Source | None) -> Estimate:
        """The dual at the learned Λ, which no process with the true deaths can undercut."""
        potentials, fates, like = self.potentials, self.potentials.fates, self.potentials.offsets
        bound = Estimate.of(1 - self["w"] - self["log_phi"])
        if fates.killed_mass:
            ends = Draws.join(self.deaths[:4]) if deaths is None else _test_rows(deaths).to(like)
            killing = potentials.dynamics.killing(*ends)
            log_lambda = (potentials.log_death(*ends) - killing.log())[killing > 0]
            bound = bound.plus(Estimate.of(log_lambda), fates.killed_mass)
        if survivors is not None:
            bound = bound.plus(Estimate.of(potentials.log_final(_test_rows(survivors).x.to(like))), fates.survival)
        return bound


def _test_rows(source: Source) -> Draws:
    return source.draw(4096) if source.held_out is None else source.held_out


def energy_test(model: Draws, data: Draws) -> tuple[float, float]:
    """The energy distance in time and place, and its noise floor: the 99th percentile when both have one law."""
    sides = [each.at(torch.randperm(len(each.t))[:_COMPARED]) for each in (model, data)]
    points = torch.column_stack(list(Draws.join(sides)))
    points = (points - points.mean(0)) / points.std(0).clamp_min(1e-6)
    distances = torch.cdist(points, points).fill_diagonal_(0)
    n, m = (len(each.t) for each in sides)
    orders = [torch.arange(n + m), *(torch.randperm(n + m) for _ in range(_PERMUTATIONS))]
    first = (torch.stack(orders) < n).to(distances)
    second, to_first = 1 - first, first @ distances
    values = (
        2 * (to_first * second).sum(1) / (n * m)
        - (to_first * first).sum(1) / (n * (n - 1))
        - ((distances.sum(0) - to_first) * second).sum(1) / (m * (m - 1))
    )
    return float(values[0]), float(values[1:].quantile(0.99))


def mismatch(model: Draws, source: Source) -> Estimate:
    """About KL(data || model) over the places: how much better held-out data fit the target law than the model's.

    Both laws are seen through one mixture, fitted to their union and then adapted to each, so that what a mixture
    cannot represent cancels.
    """
    n = min(len(model.t), 2 * affordable(model.x.shape[1]))
    model, target, held = model.at(slice(n)), source.draw(n).to(model.x), _test_rows(source).to(model.x)
    both = Draws.join([model, target]).at(torch.randperm(2 * n))
    shared = Gaussians.choose(both.at(slice(n // 2)), both.at(slice(n // 2, n)), largest=12)
    first, second = (shared.copy().improve(side, 2).log_prob(held) for side in (target, model))
    return Estimate.of((first - second).clamp(-10, 10))
