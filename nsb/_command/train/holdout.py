"""How well a bridge predicts the snapshot that it was not given, beside guesses that need no bridge."""

import math
from typing import Any

import numpy as np

from nsb._bridge.bridge import Bridge
from nsb._data.snapshots.course import Course, Withheld
from nsb._process.sampling import living
from nsb._util.energy import energy_distance, some_rows
from nsb._util.transport import midpoints, wasserstein
from nsb._verdict.midlife import sample_size

_HALVINGS = 20
_HALF = 1024  # rows at most
_PAIRED, _MATCHED = 3000, 1024  # rows a side, for the transport's midpoints and for W1
_BASELINES = {
    "previous": "the snapshot before",
    "next": "the snapshot after",
    "mixed": "the two mixed",
    "shifted": "the two mixed, each moved to the mean in between",
    "transport": "the midpoints of exact optimal transport between the two",
}


def holdout_score(bridge: Bridge, course: Course, withheld: Withheld) -> dict[str, Any]:
    """Distances from the held-out rows, in the user's units. One with under two rows on a side is None."""
    n, rng = sample_size(bridge.dim), np.random.default_rng(0)
    paths = bridge.sample(n, [withheld.time])
    model, real = living(paths, 0).numpy(), rng.permutation(withheld.rows)[:n]

    def distance(rows: np.ndarray) -> float | None:
        return energy_distance(rows, real) if min(len(rows), len(real)) > 1 else None

    guesses = _guesses(course.seen, withheld.time, n, rng)
    count = min([_MATCHED, *(len(rows) for rows in (model, *guesses.values()) if len(rows) > 1)])

    def w1(rows: np.ndarray) -> float | None:
        """Every guess has as many rows, since W1 favours a larger sample."""
        return wasserstein(some_rows(rows, count), real[:_MATCHED]) if min(len(rows), len(real)) > 1 else None

    return {
        **on_both_clocks(course, withheld.time),
        "rows": len(withheld.rows),
        "energy_distance": distance(model),
        "noise_floor": _noise_floor(real, len(model), rng),
        "baselines": {name: distance(rows) for name, rows in guesses.items()},
        "w1": w1(model),
        "w1_baselines": {name: w1(rows) for name, rows in guesses.items()},
        "alive": float(paths.weights[0].mean()),
        "stated_alive": withheld.alive,
    }


def on_both_clocks(course: Course, elapsed: float) -> dict[str, Any]:
    return {"time": course.clock.own(elapsed), "label": course.clock.name(elapsed), "elapsed": elapsed}


def holdout_lines(score: dict[str, Any]) -> list[str]:
    own, baselines = score["energy_distance"], {k: v for k, v in score["baselines"].items() if v is not None}
    if own is None:
        return [f"held out        {score['label']}: too few rows, or too few alive, for a score"]
    figures = {"the bridge": (own, score["w1"])}
    figures |= {_BASELINES[name]: (value, score["w1_baselines"][name]) for name, value in baselines.items()}
    lines = [f"held out        {score['label']}, in energy distance from its {score['rows']:,} rows (lower is better):"]
    lines += [f"{'':<16}{energy:<10.4g}{name} (W1 {w1:.4g})" for name, (energy, w1) in figures.items()]
    if score["noise_floor"] is not None:
        lines.append(f"{'':<16}{score['noise_floor']:<10.4g}the noise floor")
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
    guesses = {"previous": before, "next": after, "mixed": np.concatenate([first, second]), "shifted": shifted}
    return guesses | {"transport": midpoints(before[:_PAIRED], after[:_PAIRED], share, rng)}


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
