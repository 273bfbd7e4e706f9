"""The verdict on a bridge, and the measurements behind it."""

from dataclasses import dataclass
from typing import Any

ALLOWED_SHARE = 0.08  # of the least KL, for the sum of the errors that can be measured
_COMPARED = "distance", "noise_floor", "mismatch", "auc"


@dataclass(frozen=True, kw_only=True)
class Report:
    """Checks on fresh paths and raw rows. KL values are in nats, and None marks a check that does not apply.

    docs/verdict.md defines each figure.

    >>> print(nsb.Report(converged=False, reasons=["Train longer."], rounds=2, target_killed_mass=0.5))
    Not converged after 2 rounds.
      - Train longer.
    """

    converged: bool
    """Solved, and with rows enough to be accurate."""
    solved: bool | None = None
    """Whether the bridge meets the data, and has the product form, as well as these rows can show."""
    error_range: list[float] | None = None
    """A low and a high estimate of the path error, as shares of `kl`."""
    rows: int | None = None
    """What the scarcest of the deaths, snapshots and survivors is worth, in rows. None for laws."""
    reasons: list[str]
    """What is wrong and what to change. Empty if converged."""
    rounds: int
    target_killed_mass: float | None
    """None where particles split and nothing is known of their deaths."""
    estimated_error: float | None = None
    """An estimate of the path error, as a share of `least_kl` unless that is very large or very small."""
    allowed_error: float | None = None
    """The path error, in nats, that a converged bridge may be estimated to have."""
    killed_mass: float | None = None
    killed_mass_error: float | None = None
    absorbed_mass: float | None = None
    """The part of `killed_mass` that dies on the walls."""
    target_absorbed_mass: float | None = None
    population: float | None = None
    """Where particles split, the living at the horizon for each start."""
    target_population: float | None = None
    kl: float | None = None
    kl_error: float | None = None
    least_kl: float | None = None
    """The KL from the nearest prior whose killing rate is a constant multiple of V."""
    kl_lower_bound: float | None = None
    kl_lower_bound_error: float | None = None
    optimality_gap: float | None = None
    optimality_gap_error: float | None = None
    effective_sample_share: float | None = None
    deaths_mismatch: float | None = None
    deaths_auc: float | None = None
    deaths_directions: list[list[float]] | None = None
    """Up to two rows of weights on (t, x), along which the model's deaths differ most from the data."""
    deaths_distance: float | None = None
    deaths_noise_floor: float | None = None
    survivors_mismatch: float | None = None
    survivors_auc: float | None = None
    survivors_directions: list[list[float]] | None = None
    survivors_distance: float | None = None
    survivors_noise_floor: float | None = None
    snapshots: list[dict[str, Any]] | None = None
    """For each: time, label, alive, target_alive, and mismatch, auc, directions, distance and noise_floor as above."""
    mismatch: float | None = None
    mismatch_error: float | None = None
    sampling_error: float | None = None
    half_step_killed_mass_change: float | None = None
    half_step_kl_change: float | None = None

    def _headline(self) -> str:
        if not self.converged and not self.solved:
            return f"Not converged{'' if self.solved is None else ', and not solved,'} after {self.rounds} rounds."
        low, high = (_percent(each) for each in self.error_range or (0, 0))
        expected = f" Expect {low} to {high}% path error" if self.error_range else ""
        if self.converged:
            return f"Converged after {self.rounds} rounds.{expected and expected + '.'}"
        rows = f"{self.rows:,}" if self.rows else "these"
        cause = ", mostly from the size of the sample" if self._is_mostly_chance() else ""
        return f"Solved as far as {rows} rows can tell.{expected and f'{expected}{cause}.'}"

    def _is_mostly_chance(self) -> bool:
        if self.sampling_error is None or self.estimated_error is None or self.allowed_error is None:
            return True
        return 2 * self.sampling_error > self.estimated_error / ALLOWED_SHARE * self.allowed_error

    def _masses(self) -> list[str]:
        lines = [
            f"killed mass     {self.killed_mass:.4f} ± {self.killed_mass_error:.4f}{_wanted(self.target_killed_mass)}"
        ]
        if self.absorbed_mass is not None:
            lines.append(f"on the walls    {self.absorbed_mass:.4f}{_wanted(self.target_absorbed_mass)}")
        if self.population is not None:
            lines.append(f"population      {self.population:.4f}{_wanted(self.target_population)}")
        return lines

    def __str__(self) -> str:
        lines = [self._headline()]
        lines += [f"  - {reason}" for reason in self.reasons]
        if self.kl is not None:
            lines += [
                *self._masses(),
                f"KL from prior   {self.kl:.4f} ± {self.kl_error:.4f}"
                f" (lower bound {self.kl_lower_bound:.4f} ± {self.kl_lower_bound_error:.4f})",
                f"optimality gap  {self.optimality_gap:.4f} (effective sample {self.effective_sample_share:.0%})",
                f"estimated error {self.estimated_error:.1%} of the KL",
            ]
        for name in ("deaths", "survivors"):
            if name == "survivors":
                for each in self.snapshots or []:
                    shares = f"alive {each['alive']:.4f} (wanted {each['target_alive']:.4f})"
                    label = each.get("label", f"{each['time']:g}")  # which formats 1 and 2 lack
                    lines += [f"at time {label:<7} {shares}", *_compared("", *map(each.get, _COMPARED))]
            lines += _compared(name, *(getattr(self, f"{name}_{figure}") for figure in _COMPARED))
        return "\n".join(lines)


def _percent(share: float) -> str:
    """With two digits, and none finer than a thousandth of a percent."""
    rounded = float(f"{100 * share:.2g}")
    return f"{round(rounded, 3):g}"


def _wanted(value: float | None) -> str:
    return "" if value is None else f" (wanted {value:.4f})"


def _compared(name: str, distance: Any, floor: Any, mismatch: Any, auc: Any) -> list[str]:
    lines = [] if distance is None else [f"{name:<16}{distance:.4f} from the data (noise floor {floor:.4f})"]
    if auc is not None:
        lines.append(f"{'':<16}{mismatch:.4f} nats apart by a learned test (AUC {auc:.3f}; 0.5 is chance)")
    return lines
