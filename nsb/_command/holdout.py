"""How well a bridge predicts the snapshot that it was not given, beside guesses that need no bridge."""

import math
from typing import Any

import numpy as np

from nsb._bridge.bridge import Bridge
from nsb._data.snapshots.course import Course, Withheld
from nsb._util.energy import energy_distance
from nsb._verdict.midlife import sample_size

_HALVINGS = 20
_HALF = 1024  # rows at most
_BASELINES = {
    "previous": "the snapshot before",
    "next": "the snapshot after",
    "mixed": "the two mixed",
    "shifted": "the two mixed, each moved to the mean in between",
}


def holdout_score(bridge: Bridge, course: Course, withheld: Withheld) -> dict[str, Any]:
    """Energy distances from the held-out rows, in the user's units. One with under two rows on a side is None."""
    n, rng = sample_size(bridge.dim), np.random.default_rng(0)
    paths = bridge.sample(n, [withheld.time])
    model, real = paths.positions[0, paths.alive[0]].numpy(), rng.permutation(withheld.rows)[:n]

    def distance(rows: np.ndarray) -> float | None:
        return energy_distance(rows, real) if min(len(rows), len(real)) > 1 else None

    return {
        **on_both_clocks(course, withheld.time),
        "rows": len(withheld.rows),
        "energy_distance": distance(model),
        "noise_floor": _noise_floor(real, len(model), rng),
        "baselines": {name: distance(rows) for name, rows in _guesses(course.seen, withheld.time, n, rng).items()},
        "alive": len(model) / n,
        "stated_alive": withheld.alive,
    }


def on_both_clocks(course: Course, elapsed: float) -> dict[str, Any]:
    return {"time": course.clock.own(elapsed), "label": course.clock.name(elapsed), "elapsed": elapsed}


def holdout_lines(score: dict[str, Any]) -> list[str]:
    own, baselines = score["energy_distance"], {k: v for k, v in score["baselines"].items() if v is not None}
    if own is None:
        return [f"held out        {score['label']}: too few rows, or too few alive, for a score"]
    figures = {"the bridge": own} | {_BASELINES[name]: value for name, value in baselines.items()}
    if score["noise_floor"] is not None:
        figures["the noise floor"] = score["noise_floor"]
    lines = [f"held out        {score['label']}, in energy distance from its {score['rows']:,} rows (lower is better):"]
    lines += [f"{'':<16}{value:<10.4g}{name}" for name, value in figures.items()]
    if score["stated_alive"] is not None:
        lines.append(f"{'':<16}alive {score['alive']:.4f} (stated {score['stated_alive']:.4f})")
    if baselines and own > min(baselines.values()) + (score["noise_floor"] or 0):
        lines.append(f"{'':<16}A guess that needs no bridge is closer.")
    return lines


def _guesses(seen: dict[float, np.ndarray], t: float, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    earlier, later = max(each for each in seen if each < t), min((each for each in seen if each > t), default=None)
    before = rng.permutation(seen[earlier])[:n]
    if later is None:
        return {"previous": before}
    after, share = rng.permutation(seen[later])[:n], (t - earlier) / (later - earlier)
    total = min(len(before) / (1 - share), len(after) / share)
    first, second = before[: round(total * (1 - share))], after[: round(total * share)]
    move = after.mean(0) - before.mean(0)
    shifted = np.concatenate([first + share * move, second - (1 - share) * move])
    return {"previous": before, "next": after, "mixed": np.concatenate([first, second]), "shifted": shifted}


def _noise_floor(real: np.ndarray, drawn: int, rng: np.random.Generator) -> float | None:
    """Three standard errors of a perfect model's distance.

    Random halves of the rows show that error, which for samples of sizes n and m is in proportion to 1/n + 1/m.
    """
    half = min(len(real) // 2, _HALF)
    if min(half, drawn) < 2:
        return None
    orders = (rng.permutation(len(real)) for _ in range(_HALVINGS))
    squares = [energy_distance(real[order[:half]], real[order[-half:]]) ** 2 for order in orders]
    # Above `_HALF` rows the distance is taken in blocks, and its error falls only as the root of their number.
    sizes = (math.sqrt(size * min(size, _HALF)) for size in (len(real), drawn))
    return 3 * math.sqrt(np.mean(squares)) * sum(1 / size for size in sizes) * half / 2
