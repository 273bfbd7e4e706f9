"""From tracks to a prior in the user's units. docs/learned.md describes the method."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from nsb._data import Dataset, auto_killing
from nsb._data.whole_tracks import Tracks
from nsb._learning.increments import fit_drift, fit_killing, fit_noise
from nsb._learning.records import Records, whole_tracks
from nsb._learning.rollouts import STEPS, Estimate, refine
from nsb._problem.learned import LearnedDrift, LearnedKilling
from nsb._problem.prior import Prior
from nsb._util.random import stream


def prior_for(dataset: Dataset, source: Tracks | None = None) -> tuple[Prior, list[str]]:
    """The prior of a problem, from `source` or else from its own training tracks, and sentences about it."""
    notes = []
    if source is None:
        source = dataset.training_tracks()
    elif (held := _are_held_out(source, dataset)).any():
        notes.append(f"{held.sum():,} of the prior's tracks are held out of the problem, and so out of the prior too.")
        source = source.subset(~held)
    prior, note = learn_prior(source, dataset.columns, dataset.horizon)
    notes.append(note)
    if dataset.killed_mass == 0:
        prior.killing = 0.0
    elif prior.killing == 0:
        prior.killing, note = auto_killing(dataset)
        notes.append(f"None of those tracks dies by the horizon, so {note}")
    return prior, notes


def _are_held_out(tracks: Tracks, dataset: Dataset) -> np.ndarray:
    """Those with the id of a held-out track, or with its two ends under another id."""
    if dataset.tracks is None or dataset.held_out is None or not dataset.held_out.any():
        return np.zeros(len(tracks), bool)
    held = dataset.tracks.subset(dataset.held_out)
    labels, ends = set(held.labels), set(_ends(held))
    return np.array([label in labels or pair in ends for label, pair in zip(tracks.labels, _ends(tracks), strict=True)])


def _ends(tracks: Tracks) -> list[tuple[float, ...]]:
    return list(map(tuple, np.column_stack([tracks.starts, tracks.ends]).astype(np.float32).tolist()))


def learn_prior(tracks: Tracks, columns: tuple[str, ...], horizon: float) -> tuple[Prior, str]:
    """The prior, and a sentence about it. The same tracks give the same prior."""
    whole = whole_tracks(tracks, horizon)
    with torch.inference_mode(False), torch.enable_grad(), _plain_torch(), stream(0, "learning"):
        records = Records(whole, horizon)
        drift, unit = fit_drift(records, records.span / STEPS)
        first = Estimate(drift, unit, *fit_killing(records), fit_noise(records, drift, unit))
        prior = _in_users_units(refine(records, first), records, columns)
    bare = f" ({len(tracks) - len(whole):,} more have too few rows)" if len(whole) < len(tracks) else ""
    return prior, (
        f"The prior is learned from {len(whole):,} tracks{bare} with {int(records.fatal.sum()):,} deaths, "
        f"to forecast up to {records.span * float(records.scale[0]):.3g} units of time ahead."
    )


def _in_users_units(estimate: Estimate, records: Records, columns: tuple[str, ...]) -> Prior:
    duration, lengths = records.scale[0], records.scale[1:, None]
    frame = columns, records.shift, records.scale, records.bounds
    drift = LearnedDrift(*frame, tuple(estimate.drift.averaged()), estimate.drift_unit * lengths / duration)
    killing = LearnedKilling(*frame, tuple(estimate.killing.averaged()), estimate.mean_rate / duration)
    sigma = torch.linalg.cholesky(estimate.covariance) * lengths / duration.sqrt()
    return Prior(sigma, killing if estimate.mean_rate else 0.0, drift)


@contextmanager
def _plain_torch() -> Iterator[None]:
    """One thread and float32, whatever the caller uses, so that every process of a run learns the same prior."""
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)
