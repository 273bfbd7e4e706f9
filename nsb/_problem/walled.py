"""A problem's rows beside its walls. Real positions lie only near a wall, so a tolerance decides which are on it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nsb._geometry.walls import Walls
from nsb._problem.given import Given
from nsb._problem.marginals import Deaths, Points
from nsb._problem.mass import ROUNDING
from nsb._problem.prior import Prior
from nsb._problem.validation import PROBES, blaming
from nsb._util.errors import InputError

_TOLERANCE = 0.01  # of the prior's noise over a life
_FAR = 4.0, 0.3  # tolerances, and of that noise. A row is far from a wall if it is beyond both
_MARGIN = 1e-4  # of that noise, by which a row is put inside


@dataclass(frozen=True, eq=False)
class WalledDeaths(Points):
    on_wall: Tensor  # (k,)


class Surveyor:
    """Measures rows against the walls of a prior whose particles begin at the `starts`, and live for about a `life`."""

    def __init__(self, prior: Prior, starts: Given, times: Tensor | None, life: float) -> None:
        self.prior, self.walls = prior, prior.walls
        self.absorbing = torch.tensor([each.absorbing for each in self.walls])
        t = starts.rows.new_zeros(len(starts.rows)) if times is None else times
        self._check_starts(starts, t)
        some = slice(None, None, -(-len(t) // PROBES))
        self.noise = self._noise_across(t[some], starts.rows[some]) * life**0.5
        usual = torch.maximum(_TOLERANCE * self.noise, t.new_tensor([each.shape.resolution for each in self.walls]))
        stated = t.new_tensor([np.nan if each.tolerance is None else each.tolerance for each in self.walls])
        self.tolerances = torch.where(stated.isnan(), usual, stated)
        self.far = torch.maximum(_FAR[0] * self.tolerances, _FAR[1] * self.noise)

    def living(self, given: Given, time: float) -> Given:
        """With those who are just outside put inside."""
        t = given.rows.new_full((len(given.rows),), time)
        distances = self._distances(t, given.rows)
        beyond = distances < -self.tolerances
        _refuse(beyond.any(1) & _counts(given.weights), given.name, given.rows, distances, "lie beyond a wall")
        return replace(given, rows=self._inside(t, given.rows))

    def deaths(self, deaths: Deaths, places: Tensor, horizon: float) -> tuple[Tensor, Tensor]:
        """Their places, on an absorbing wall or inside, and which are on one."""
        t = deaths.times.clamp(max=horizon) if deaths.observed.times else places.new_full((len(places),), horizon / 2)
        counts = _counts(deaths.weights) & (deaths.times <= horizon * ROUNDING if deaths.observed.times else True)
        distances = self._distances(t, places)
        if not deaths.observed.times and not torch.allclose(distances, self._distances(2 * t, places)):
            raise InputError("the deaths have no times, so they cannot be placed beside a wall that moves")
        slack = 0.0 if deaths.cell is None else deaths.cell[:, 1:].norm(dim=1, keepdim=True) / 2
        too_far = (distances < -self.far - slack).any(1)
        _refuse(too_far & counts, "deaths", places, distances, "lie far beyond a wall")

        if deaths.on_wall is not None:
            on_wall = deaths.on_wall.expand(len(places))
        else:
            on_wall = (distances <= self.tolerances + slack)[:, self.absorbing].any(1)
            if self.absorbing.any():  # where V is 0 there is no other way to die
                deathless = self._is_deathless(deaths, t, places)
                on_wall |= deathless & (distances <= self.far + slack)[:, self.absorbing].any(1)
                complaint = "lie far from every absorbing wall, where the prior's killing rate is 0"
                _refuse(deathless & ~on_wall & counts, "deaths", places, distances[:, self.absorbing], complaint)
        if deaths.cell is not None:
            return places, on_wall
        places = self._inside(t, places)
        if on_wall.any():
            places = places.index_put((on_wall,), self.walls.absorbing.projected(t[on_wall], places[on_wall]))
        return places, on_wall

    def _check_starts(self, starts: Given, t: Tensor) -> None:
        distances = self._distances(t, starts.rows)
        outside = torch.where(self.absorbing, distances <= 0, distances < 0).any(1) & _counts(starts.weights)
        hint = "; check which side the wall keeps" if outside.all() else ""
        _refuse(outside, "starts", starts.rows, distances, "are not inside the walls", hint)

    def _is_deathless(self, deaths: Deaths, t: Tensor, places: Tensor) -> Tensor:
        if not (callable(self.prior.killing) and deaths.observed.times):
            return torch.full((len(t),), self.prior.killing == 0)
        with blaming("killing(t, x)"), torch.no_grad():
            return self.prior.killing_at(t.clone(), places.clone()) == 0

    def _distances(self, t: Tensor, x: Tensor) -> Tensor:
        with blaming("a wall's distance(t, x)"), torch.no_grad():
            distances = self.walls.distances(t.clone(), x.clone())
        if not (finite := distances.isfinite().all(1)).all():
            raise InputError(f"a wall's distance(t, x) must be finite, but is not at x = {x[~finite][0].tolist()}")
        return distances

    def _noise_across(self, t: Tensor, x: Tensor) -> Tensor:
        """|σᵀn| for each wall, as a root mean square over the rows."""
        with blaming("sigma(t, x)"), torch.no_grad():
            sigma = self.prior.sigma_at(t.clone(), x.clone())
        normals = torch.stack([Walls([each]).nearest(t, x)[1].detach() for each in self.walls], 1)
        across = normals * sigma[:, None] if sigma.ndim == 2 else normals @ sigma
        if not (noise := across.square().sum(2).mean(0).sqrt()).all():
            raise InputError("a wall's distance(t, x) does not vary at the starts; it must be a distance, and no flag")
        return noise

    def _inside(self, t: Tensor, x: Tensor) -> Tensor:
        with torch.no_grad():
            return self.walls.pushed_inside(t, x, _MARGIN * float(self.noise.min()))


def _counts(weights: Tensor | None) -> Tensor:
    return torch.tensor(True) if weights is None else weights > 0


def _refuse(wrong: Tensor, name: str, rows: Tensor, distances: Tensor, complaint: str, hint: str = "") -> None:
    if not wrong.any():
        return
    row = int(wrong.nonzero()[0, 0])
    place = np.array2string(rows[row].numpy(), precision=6, threshold=16, separator=", ")
    hint = hint or ("" if name == "starts" else "; mend such rows, or raise the wall's tolerance")
    raise InputError(
        f"{int(wrong.sum()):,} of the {name} {complaint}. The first is row {row}, counted from 0, at {place}, whose "
        f"signed distance is {distances[row].min():.3g}{hint}"
    )
