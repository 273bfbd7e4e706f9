"""The tables of docs/priors.md: python -m benchmarks.storms [--rounds N] [--seeds S ...] [--pictures]."""

import argparse
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

import nsb
from nsb._data import STORMS, Dataset, auto_killing, auto_sigma, read_tracks_problem
from nsb._plots import draw_origins, draw_run
from nsb._plots.style import with_palette
from nsb._verdict.midlife import bridge_living, energy_distance, mean_distance, midlife_times, prior_living, sample_size

IMAGES = Path(__file__).parents[1] / "docs" / "images"
BROWNIAN = nsb.Prior(3.0, 1 / 16)
WIND = nsb.Prior(3.0, 1 / 16, nsb.LinearDrift([[0, 0.35], [0, 0]], [-9.45, 1.5]))
NEWFOUNDLAND = 10.0, [-53.0, 48.0]
PARTICLES = sample_size(2)

Fit = Callable[[Dataset, nsb.Prior], nsb.Bridge]
Row = tuple[str, list[float], bool | None]  # a model, its figures, and its verdict if it is a bridge


def storms(horizon: float, survivors: bool = False) -> Dataset:
    return read_tracks_problem(STORMS, "storm", "day", ["lon", "lat"], horizon, None, survivors, holdout=0.2, seed=0)


def midlife(living: list[np.ndarray], data: Dataset, held_out: bool = False) -> float:
    score, _ = mean_distance(living, [data.living(t, held_out) for t in midlife_times(data.horizon)])
    return np.nan if score is None else score


def straight_lines(data: Dataset, seed: int) -> list[np.ndarray]:
    """From a random start to a random death, at an even pace."""
    rng = np.random.default_rng(seed)
    starts, deaths = rng.choice(data.starts, PARTICLES), rng.integers(len(data.death_times), size=PARTICLES)
    lives, moves = data.death_times[deaths], data.death_places[deaths] - starts
    return [starts[lives > t] + (t / lives[lives > t, None]) * moves[lives > t] for t in midlife_times(data.horizon)]


def priors(fit: Fit, seed: int, pictures: bool) -> Iterator[Row]:
    data = storms(16.0)

    def row(name: str, living: list[np.ndarray], converged: bool | None = None) -> Row:
        return name, [midlife(living, data), midlife(living, data, held_out=True)], converged

    yield row("straight lines from a random start to a random death", straight_lines(data, seed))
    auto = nsb.Prior(auto_sigma(data)[0], auto_killing(data)[0])
    wind_auto = nsb.Prior(auto_sigma(data, WIND.drift)[0], auto.killing, WIND.drift)
    for name, prior in {"Brownian": BROWNIAN, "`auto`": auto, "wind": WIND, "wind with `auto`": wind_auto}.items():
        yield row(f"{name}: the prior alone", prior_living(prior, data, PARTICLES, seed))
        bridge = fit(data, prior)
        living = bridge_living(bridge, midlife_times(data.horizon), PARTICLES, seed)
        yield row(f"{name}: its bridge", living, bridge.report.converged)
        if pictures and prior is WIND:
            redraw(bridge, data)


def survivors(fit: Fit, seed: int) -> Iterator[Row]:
    for name, known in {"starts and deaths": False, "starts, deaths and survivors": True}.items():
        data = storms(6.0, known)
        bridge = fit(data, WIND)
        *living, last = bridge_living(bridge, [*midlife_times(data.horizon), data.horizon], PARTICLES, seed)
        ends = [energy_distance(last, data.living(data.horizon, held_out)) for held_out in (False, True)]
        yield name, [midlife(living, data), *ends], bridge.report.converged


def redraw(bridge: nsb.Bridge, data: Dataset) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = {
            "storms.png": draw_run(bridge, data.problem(bridge.prior), folder, data)["paths"],
            "newfoundland.png": draw_origins(bridge, *NEWFOUNDLAND, folder, data),
        }
        IMAGES.mkdir(exist_ok=True)
        for name, file in files.items():
            with Image.open(file) as image:
                with_palette(image).save(IMAGES / name, optimize=True)


def print_table(header: list[str], rows: list[Row]) -> None:
    """The mean over the seeds, with their range."""
    models = defaultdict(list)
    for row in rows:
        models[row[0]].append(row[1:])
    print(f"| {' | '.join(header)} | converged |\n|{' --- |' * (len(header) + 1)}")
    for name, results in models.items():
        figures, verdicts = zip(*results, strict=True)
        cells = [
            f"{values.mean():.2f}" + (f" ({values.min():.2f} to {values.max():.2f})" if len(values) > 1 else "")
            for values in np.transpose(figures)
        ]
        verdict = "" if None in verdicts else f"{sum(verdicts)} of {len(verdicts)}"
        print(f"| {name} | {' | '.join(cells).replace('-', '−')} | {verdict} |")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.storms", description=__doc__)
    parser.add_argument("--rounds", type=int, help="of each training (default: nsb's own choice)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="(default: %(default)s)")
    parser.add_argument("--pictures", action="store_true", help="redraw docs/images/ from the first seed")
    options = parser.parse_args()

    first: list[Row] = []
    second: list[Row] = []
    for seed in options.seeds:

        def fit(data: Dataset, prior: nsb.Prior, seed: int = seed) -> nsb.Bridge:
            bridge = nsb.fit(data.problem(prior), seed, options.rounds)
            print(f"seed {seed}, horizon {data.horizon:g}, {prior}\n{bridge.report}\n", file=sys.stderr)
            return bridge

        first += priors(fit, seed, options.pictures and seed == options.seeds[0])
        second += survivors(fit, seed)
    print_table(["model", "mid-life, all storms", "mid-life, held-out storms"], first)
    print_table(["trained on", "mid-life, all storms", "day 6, all survivors", "day 6, held-out survivors"], second)


if __name__ == "__main__":
    main()
