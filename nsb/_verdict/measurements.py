"""Measuring a trained process on fresh paths."""

import math

import torch
from torch import Tensor

from nsb._process.absorption import WalledPotentials
from nsb._process.boundary import Boundary, obstacles_of
from nsb._process.ensemble import Ensemble, WalledEnsemble
from nsb._process.potentials import Potentials
from nsb._verdict.ends import Ends
from nsb._verdict.estimate import Estimate
from nsb._verdict.gap import twin_gaps

_HEAVY = math.log(50)  # a w this far above the median counts logarithmically in the dual


class Measurements:
    """Collects, for each path, its expectations over the chance of dying at each node or of surviving.

    If `twins`, paths i and i + n/2 of each batch share their start. A pair then counts as one observation, and gives
    the optimality gap. gap.py defines the weight w, which is 1 on every path of the exact bridge.
    """

    def __init__(self, potentials: Potentials, twins: bool = False) -> None:
        self.potentials, self.twins = potentials, twins
        self.obstacles = obstacles_of(potentials.dynamics)
        self.columns: dict[str, list[Tensor]] = {}
        self.ends = {"deaths": Ends(), "absorbed": Ends(), "survivors": Ends()}

    def add(self, paths: Ensemble) -> None:
        paths = paths.double()
        log_chances = paths.log_chances
        chances, counts = log_chances.exp(), paths.log_counts.exp()
        log_worths = paths.log_ends - paths.log_phi[0]  # of chance × w
        found = {
            "killed": counts[:-1].sum(0),
            "absorbed": counts[len(paths.times) : -1].sum(0),
            "living": counts[-1],
            "born": (paths.lived * paths.birth_rate).sum(0),
            "kl": paths.kl(),
            "exposure": (paths.lived * paths.killing).sum(0),
            "fertility": (paths.lived * paths.births).sum(0),
            "log_w": paths.log_w + paths.log_w_of_kin,
            "log_phi": paths.log_phi[0],
        }
        if self.obstacles:
            found["crashed"] = self._crashed(paths, self.obstacles)
        if self.twins:
            found["mean_log_w"] = (chances * (log_worths - log_chances)).sum(0) + paths.log_w_of_kin
            found = {name: values.view(2, -1).mean(0) for name, values in found.items()}
            lines = paths.lived.sum() / (paths.lived / paths.log_family.exp()).sum()  # each adds its own variance
            found["gap"] = lines * twin_gaps(chances, log_worths - log_chances)
        for name, values in found.items():
            self.columns.setdefault(name, []).append(values)
        if self.potentials.fates.killed_mass:
            self.ends["deaths"].add_deaths(paths, counts[: len(paths.times)], self.potentials.start.timetable)
        if isinstance(paths, WalledEnsemble) and isinstance(self.potentials, WalledPotentials):
            self.ends["deaths" if self.potentials.absorption.pooled else "absorbed"].add_absorbed(paths)
        if self.potentials.fates.survivors or self.potentials.fates.branches:
            self.ends["survivors"].add_survivors(paths, counts[-1])

    @staticmethod
    def _crashed(paths: Ensemble, obstacles: Boundary) -> Tensor:
        """Each path's chance of living until it first meets one."""
        t = paths.moments.expand(paths.x.shape[:2])
        clear, _ = obstacles.clear_share(*(each.flatten(0, 1) for each in (t[:-1], t[1:], paths.x[:-1], paths.x[1:])))
        return (paths.log_survival[:-1].exp() * (clear < 1).view(len(t) - 1, -1)).amax(0)

    def __getitem__(self, name: str) -> Tensor:
        return torch.cat(self.columns[name])

    def least_kl(self) -> Estimate:
        """The least KL from a prior with the killing rate cV, over constants c.

        With m the mass that V kills and A = E ∫ V dt over a life, it is KL − m log c + (c − 1) A, least at c = m / A.
        The births get a constant of their own in the same way.
        """
        kl, killed = self["kl"], (self["killed"] - self["absorbed"]).clamp_min(0)
        for events, exposure in ((killed, self["exposure"]), (self["born"], self["fertility"])):
            factor = events.mean().clamp_min(1e-300) / exposure.mean().clamp_min(1e-300)
            kl = kl - events * factor.log() + (factor - 1) * exposure
        return Estimate.of(kl)

    def log_start(self) -> Estimate:
        """E log φ(0, X₀) + log E w, which by Jensen's inequality bounds E log φ(0, X₀) for the exact φ of this Λ."""
        middle = self["log_w"].median()
        excess = self["log_w"] - middle
        w = excess.clamp(max=_HEAVY).exp() * (1 + (excess - _HEAVY).clamp_min(0))
        return Estimate.of(self["log_phi"] + middle + w.mean().log() + w / w.mean() - 1)

    def sample_share(self) -> float:
        """(E w)² / E w²."""
        shares = self["log_w"].softmax(0)
        return float(1 / (len(shares) * shares.square().sum()))
