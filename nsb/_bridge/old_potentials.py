"""The potentials of formats 1 and 2, which have no experts in closed form. They are evaluated, and never trained."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nsb._bridge.old_networks import OldCustom, OldNetwork, OldShape
from nsb._closed_form.experts import Experts, Sums
from nsb._networks.custom import Make
from nsb._networks.network import Shape
from nsb._process.dynamics import Dynamics
from nsb._process.potentials import Potentials
from nsb._process.start import KNOTS, NEVER, Fates, Start
from nsb._process.timetable import BINS, Timetable, interpolate

_ADDED = ".levels", ".gate", ".view", ".middle", ".profile"  # to the state, by later formats
_LEVELS = 129
_PINNED = 64.0  # the prior's variance over that of a mode of the survivors


@dataclass(frozen=True)
class _Fates(Fates):
    end_variance: float = 1.0  # of the survivors within one mode
    noise_variance: float = 0.0  # that the prior adds over the horizon
    levelled_hazard: float = 0.0  # the part of `prior_hazard` that is left to the level
    span: tuple[float, float] = (0.0, 1.0)  # the times beyond which the network of the deaths stands still


class _Start(Start):
    """Both parts of φ depend on the time alone. They share a level ℓ(t), as does G if times of death are known."""

    fates: _Fates
    remaining: Tensor  # ∫ₜ q exp(c − max c)
    levels: Tensor

    def __init__(self, fates: _Fates, dim: int) -> None:
        super().__init__(Timetable(), fates, Experts(dim), Experts(dim))
        self.offsets.data = torch.zeros(KNOTS, dtype=torch.float32)
        self.register_buffer("remaining", self.offsets.new_zeros(BINS + 1))
        self.register_buffer("levels", self.offsets.new_zeros(_LEVELS))

    def offset(self, t: Tensor) -> Tensor:
        if not self.fates.killed_mass:
            return torch.full_like(t, NEVER)
        return interpolate(self.offsets, self.timetable(t)) + (self._level(t) if self.fates.timed else 0)

    def surviving(self, t: Tensor) -> Sums:
        return self._flat(t, (self.fates.prior_hazard - self.fates.levelled_hazard) * (t - 1))

    def dying(self, t: Tensor) -> Sums:
        height = interpolate(self.remaining, t).log().clamp_min(NEVER) + self.offsets.max()
        return self._flat(t, height + (0 if self.fates.killed_mass else NEVER))

    def _flat(self, t: Tensor, height: Tensor) -> Sums:
        return Sums(self.deaths.frame, (height + self._level(t))[:, None], [])

    def _level(self, t: Tensor) -> Tensor:
        return interpolate(self.levels, self.timetable(t))


class OldPotentials(Potentials):
    fates: _Fates

    def __init__(self, dynamics: Dynamics, fates: dict[str, Any], stored: dict[str, Any], make: Make | None) -> None:
        shape, state = OldShape(**stored["shape"]), stored["state"]
        super().__init__(dynamics, _Start(_Fates(**fates), shape.dim), shape, make)
        self.phi = _network(shape, make)
        self.death = self.death and _network(replace(shape, experts=shape.experts // 2), make)
        known = self.fates
        self.surviving = 1 if not known.survivors else shape.experts // 2 if known.killed_mass else shape.experts
        self.follows_killing = not known.complete
        # What a format lacks is blank, but for the gate of a user's network, which is open.
        blank = {name: each + name.endswith(".gate") for name, each in self.state_dict().items() if _is_new(name)}
        # Format 1 has a third network, for survivors, on which no field depends.
        self.load_state_dict(
            blank | {_renamed(name): each for name, each in state.items() if not name.startswith("survival.")}
        )
        self.requires_grad_(False)

    def scales(self, t: Tensor) -> Tensor:
        fates, scales = self.fates, super().scales(t)
        if fates.survivors and fates.noise_variance >= _PINNED * fates.end_variance:
            scales[: self.surviving] = 1 / (fates.end_variance + fates.noise_variance * (1 - t))
        return scales

    def death_weights(self) -> Tensor:
        """No ridge held any."""
        return self.weights_of(None)

    def death_learned(self, t: Tensor, x: Tensor) -> Tensor:
        return super().death_learned(t.clamp(*self.fates.span), x)


def checkpoint_legs(state: dict[str, Any], fates: Fates, killing: Tensor, shape: Shape) -> list[dict[str, Any]]:
    """The legs of a checkpoint, in the form in which a bridge has them.

    Format 1 stores no shape and no fates, so those follow from the run's `shape`, and its `killing` at the probes.
    """
    hazard = max(float(killing.mean()), 1e-12)
    implied = {"shape": asdict(replace(shape, turning=0)), "fates": asdict(fates) | {"prior_hazard": hazard}}
    legs = [implied | each for each in (state, *state.get("later", []))]
    return [
        {"fates": each["fates"], "potentials": {"shape": each["shape"], "state": each["potentials"]}} for each in legs
    ]


def _network(shape: OldShape, make: Make | None) -> OldNetwork | OldCustom:
    return OldNetwork(shape) if make is None else OldCustom(make, shape)


def _is_new(name: str) -> bool:
    return name.startswith(("start.deaths.", "start.survivors.")) or name.endswith(_ADDED)


def _renamed(name: str) -> str:
    if name.startswith("clock."):
        return name.replace("clock.", "start.timetable.")
    return f"start.{name}" if name in ("offsets", "remaining", "levels") else name
