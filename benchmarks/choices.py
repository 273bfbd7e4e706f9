"""Held-out choices and reaction times, by nsb and by PyDDM.

A wrong choice counts as a negative time. Each coherence is split in two halves, of which one is fitted.
"""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import ks_2samp

import nsb
from benchmarks.common import timed
from benchmarks.study import SEEDS, Figures, Job, Study, Table, count
from nsb._data.choices import CHOICES

PRIOR = nsb.Prior(1.0, walls=[nsb.Wall.box(-1, 1)])
PARTICLES = 20_000
COHERENCES = "0", "0.032", "0.064", "0.128", "0.256", "0.512"
GUESSES = "nsb", "PyDDM", "the fitted half itself"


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


def measure(job: Job, data: Path) -> Figures:
    trials, seed = pd.read_csv(CHOICES), job.seed
    trials = trials[trials.coh == float(job.case)].sample(frac=1, random_state=seed)
    fitted, held_out = trials.iloc[::2], trials.iloc[1::2]
    signed, seen = (each.rt * (2 * each.correct - 1) for each in (held_out, fitted))
    ours, report, seconds = by_bridge(fitted, seed)
    distances = [ks_2samp(signed, each).statistic for each in (ours, by_pyddm(fitted, seed), seen)]
    return dict(zip(GUESSES, distances, strict=True)) | {"solved": report.solved, "seconds": seconds}


def table(lines: pd.DataFrame) -> Table:
    found = [["coherence", *GUESSES, "solved", "time, s"]]
    for name, runs in [*lines.groupby("case"), ("all", lines)]:
        distances = (f"{runs[each].mean():.3f}" for each in GUESSES)
        found.append([str(name), *distances, count(runs.solved), f"{runs.seconds.mean():.0f}"])
    return found


JOBS = [Job("choices", coherence, None, seed) for coherence in COHERENCES for seed in SEEDS]
STUDY = Study(JOBS, measure, table, lambda job: ["pyddm"])
