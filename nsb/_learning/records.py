"""The tracks as the learner sees them: cut at the horizon, standardised, and dealt into folds."""

import numpy as np
import torch
from torch import Tensor

from nsb._data.whole_tracks import Tracks
from nsb._problem.mass import ROUNDING
from nsb._util.errors import InputError

FOLDS = 4
_FEWEST = 2 * FOLDS
_LEAST_NOISE = 0.1  # of a coordinate's own movement, since a bridge needs noise in every direction


def whole_tracks(tracks: Tracks, horizon: float) -> Tracks:
    """The tracks that show the way between their ends. Bare endpoints would pass for straight lines."""
    followed = (tracks.sizes > 2) & (tracks.rows_until(horizon) > 1) if len(tracks) else np.zeros(0, bool)
    if followed.sum() < _FEWEST:
        raise InputError(
            f"a learned prior needs at least {_FEWEST} tracks with three rows or more, two of them by the horizon "
            f"{horizon:g}, but got {followed.sum()} among {len(tracks):,} training tracks"
        )
    steps, pairs = np.diff(tracks.subset(followed).times), tracks.sizes == 2
    # Tracks that only lived for one step belong with the rest, or the early deaths would be missed.
    brief = pairs.any() and np.median(tracks.last_times[pairs]) <= 2 * np.median(steps[steps > 0])
    seen_once = (tracks.sizes == 1) & (tracks.lives > 0)  # but followed to a later event
    return tracks.subset(followed | (pairs & brief) | seen_once)


class Records:
    """Rows (t, x), each coordinate with mean 0 and deviation 1. Every duration here is in units of that t.

    Attributes:
        rows: Shape (n, 1 + d).
        bounds: Shape (2, 1 + d): their least and greatest values.
        ends: When each row's track dies, or inf if it is not seen to die by the horizon.
        fatal: Whether the row is the last of a track that dies.
        origins: The rows from which something later is known.
        exposure: The time lived that the row stands for.
        span: The longest lag that matters.
    """

    def __init__(self, tracks: Tracks, horizon: float) -> None:
        timely = tracks.times <= horizon * ROUNDING
        track = torch.from_numpy(np.arange(len(tracks)).repeat(tracks.sizes)[timely])
        rows = torch.from_numpy(np.column_stack([tracks.times, tracks.positions])[timely])
        self.shift, self.scale = rows.mean(0), rows.std(0)
        self.scale[(rows == rows[0]).all(0)] = 1.0
        self.rows = ((rows - self.shift) / self.scale).float()
        self.bounds = torch.stack(self.rows.aminmax(dim=0))
        self.fold = torch.randperm(len(tracks))[track] % FOLDS

        self.times, self.horizon = rows[:, 0] / self.scale[0], horizon / float(self.scale[0])
        lives = (torch.from_numpy(tracks.lives) / self.scale[0])[track]
        dies = torch.from_numpy(tracks.dead & (tracks.lives <= horizon * ROUNDING))[track]
        self.ends = lives.where(dies, torch.inf)
        self._lost = lives.where(torch.from_numpy(~tracks.dead)[track], torch.inf)
        moments, chances = tracks.follow_up.staying()
        self._moments, self._chances = torch.from_numpy(moments) / self.scale[0], torch.from_numpy(np.r_[1, chances])
        self.last = torch.searchsorted(track, track, right=True) - 1
        self._order = self.times + 2 * self.horizon * track

        inner = torch.arange(len(track)) < self.last
        steps = self.times.diff(append=self.times[-1:]) * inner
        self.fatal = dies & ~inner
        beyond = (lives.clamp(max=self.horizon) - self.times).clamp_min(0) * ~inner
        self.exposure = ((steps + steps.roll(1)) / 2 + beyond).float()
        self.moving = inner.nonzero()[:, 0]
        self.origins = self.moving if tracks.event_times is None else (inner | (beyond > 0)).nonzero()[:, 0]
        self.span = self._span(float(steps[inner].median()), float(self.exposure.sum()) / len(tracks))

    @property
    def dim(self) -> int:
        return self.rows.shape[1] - 1

    def after(self, rows: Tensor, lag: float | Tensor) -> Tensor:
        """The first row of the same track that is at least `lag` later, or else the track's last."""
        found = torch.searchsorted(self._order, self._order[rows] + lag / ROUNDING)
        return torch.minimum(torch.maximum(found, rows + 1), self.last[rows])

    def moves(self, rows: Tensor, lag: float) -> tuple[Tensor, Tensor]:
        """The displacements from these rows to those `after` them, and how long they take."""
        later = self.after(rows, lag)
        return self.rows[later, 1:] - self.rows[rows, 1:], (self.times[later] - self.times[rows]).float()

    def view_weights(self, rows: Tensor, times: Tensor) -> Tensor:
        """The weight of knowing whether these rows' tracks live at later times: 0 once a track is censored.

        A death stays known for ever and a life only while in view, so each counts one over its chance of being known.
        """
        before, known = (
            self._chances[torch.searchsorted(self._moments, each)]
            for each in (self.times[rows], torch.minimum(times, self.ends[rows]))
        )
        return torch.where(times <= self._lost[rows], before / known.clamp_min(1e-12), 0).float()

    def least_variance(self) -> Tensor:
        """The floor under the diagonal of σσᵀ. A coordinate that never moves goes by its spread over the horizon."""
        moves, durations = self.moves(self.moving, self.span)
        variance = moves.double().square().sum(0) / durations.sum()
        return _LEAST_NOISE**2 * torch.where(variance > 0, variance, 1 / self.horizon)

    def _span(self, step: float, life: float) -> float:
        """Half a mean life, or less if the tracks forget sooner where they were, but a few steps at least.

        A span far shorter than a life would give a drift too stiff for a bridge's time steps.
        """
        lag = life / 2
        while lag > 3 * step and self.moves(self.moving, lag / 2)[0].square().mean() > 1:
            lag /= 1.25
        return min(max(lag, 3 * step, life / 8), self.horizon)


class Folds:
    """Draws rows for each member of a committee: from its own fold to check it, and from the others to train it."""

    def __init__(self, records: Records, rows: Tensor) -> None:
        own = [records.fold[rows] == fold for fold in range(FOLDS)]
        # Among very few tracks, a fold may have no row of this kind.
        self._checking = [rows[each] if each.any() else rows for each in own]
        self._training = [rows if each.all() else rows[~each] for each in own]

    def training(self, n: int) -> Tensor:
        """Shape (FOLDS, n)."""
        return torch.stack([rows[torch.randint(len(rows), (n,))] for rows in self._training])

    def checking(self, most: int) -> Tensor:
        """Shape (FOLDS, at most `most`), as evenly as the folds' sizes allow."""
        n = min(most, max(map(len, self._checking)))
        return torch.stack([rows[torch.randperm(len(rows))[torch.arange(n) % len(rows)]] for rows in self._checking])
