"""Held-out choices and reaction times, by nsb and by PyDDM: python -m benchmarks.choices. It needs pip install pyddm.

A wrong choice counts as a negative time. Each coherence is split in two halves, of which one is fitted.
"""

import argparse
import logging

import numpy as np
import pandas as pd
from scipy.stats import ks_2samp

import nsb
from benchmarks.common import header, isolated, row, timed
from nsb._data.choices import CHOICES

PRIOR = nsb.Prior(1.0, walls=[nsb.Wall.box(-1, 1)])
PARTICLES = 20_000


def by_bridge(trials: pd.DataFrame, seed: int) -> tuple[np.ndarray, nsb.Report, float]:
    deaths = nsb.Deaths(trials.rt, 2 * trials.correct - 1)
    bridge, seconds = timed(lambda: nsb.fit(nsb.Problem(PRIOR, np.zeros(len(trials)), deaths, trials.rt.max()), seed))
    paths = bridge.sample(PARTICLES, [], seed)
    return (paths.death_time.clamp(max=bridge.horizon) * paths.death_place[:, 0].sign()).numpy(), bridge.report, seconds


def by_pyddm(trials: pd.DataFrame, seed: int) -> np.ndarray:
    """The model of its own tutorial on these data: a leak, bounds that collapse, a delay and 2% of lapses."""
    import pyddm

    pyddm.set_log_level(logging.CRITICAL)
    model = pyddm.gddm(
        drift=lambda x, rate, leak: rate - leak * x,
        bound=lambda t, height, collapse: height * np.exp(-collapse * t),
        nondecision="delay",
        parameters={"rate": (-1, 10), "leak": (-10, 10), "height": (0.5, 4), "collapse": (0, 5), "delay": (0, 0.5)},
        dx=0.01,
        dt=0.01,
        T_dur=2.0,
    )
    sample = pyddm.Sample.from_pandas_dataframe(trials[["rt", "correct"]], "rt", "correct")
    pyddm.fit_adjust_model(sample, model, fitparams={"seed": seed, "popsize": 8, "maxiter": 60}, verbose=False)
    solved, rng = model.solve(), np.random.default_rng(seed)
    times = np.r_[model.t_domain(), -model.t_domain()]
    chances = np.r_[solved.pdf("correct"), solved.pdf("error")].clip(min=0)
    return rng.choice(times, PARTICLES, p=chances / chances.sum()) + model.dt * rng.uniform(-0.5, 0.5, PARTICLES)


def measure(coherence: float, seed: int) -> list[float]:
    trials = pd.read_csv(CHOICES)
    trials = trials[trials.coh == coherence].sample(frac=1, random_state=seed)
    fitted, held_out = trials.iloc[::2], trials.iloc[1::2]
    signed, seen = (each.rt * (2 * each.correct - 1) for each in (held_out, fitted))
    ours, report, seconds = by_bridge(fitted, seed)
    distances = [ks_2samp(signed, each).statistic for each in (ours, by_pyddm(fitted, seed), seen)]
    row(coherence, seed, *(f"{each:.3f}" for each in distances), report.solved, f"{seconds:.0f}", *report.reasons[:2])
    return distances


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--coherences", type=float, nargs="+", default=sorted(set(pd.read_csv(CHOICES).coh)))
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    header("coherence", "seed", "nsb", "PyDDM", "the fitted half itself", "solved", "time, s")
    runs = [(coherence, seed) for seed in options.seeds for coherence in options.coherences]
    row("mean", "", *(f"{each:.3f}" for each in np.mean(list(isolated(measure, runs, options.jobs)), 0)))


if __name__ == "__main__":
    main()
