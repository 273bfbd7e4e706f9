"""A learned two-sample test: how far, and in which directions, a model's draws can be told from raw rows.

For any function f of time and place, Donsker and Varadhan's inequality gives

    KL(data ‖ model) ≥ E_data f − log E_model exp f,

with equality at the log ratio of the two densities. The critic f is learned on some rows, and the bound is measured on
others. So a poor critic can miss a difference, but cannot invent one.

The critic is a sum of terms in coordinates z, which are (t, x) whitened. Each is fitted by logistic regression to what
the earlier ones leave unexplained, and is kept only if it helps on validation rows. The simple terms come first, since
few rows suffice for them:

    moments     a·z + b|z|² + cτ², with τ = z₀ the time         a shift, or a change of scale
    spreads     Σₖ aₖ (eₖ·z)²                                   a wrong covariance
    modes       a log(mixture(z) / another mixture(z))          clusters that are blurred, or misplaced
    planes      Σₖ gₖ(τ, uₖ·z, vₖ·z), with small networks gₖ    thin structure among noisy coordinates
    span        g(τ, every uₖ·z and vₖ·z)                       thin structure across several planes
    dense       g(z), with one wider network                    whatever lies in no plane
    copies      h(distance to the nearest training row)         a model that has memorised its data
"""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from nsb._networks.critic_terms import Copies, Modes, Moments, Networks, Spreads
from nsb._networks.density_ratio import make_optimiser
from nsb._networks.pursuit import find_planes
from nsb._util.draws import Draws

_CHUNK = 2048
_BATCH = 256  # rows a side
_FEWEST_UPDATES = 20
_FEWEST_FOR_MODES, _MOST_MODES = 100, 24  # rows, and components
_LEAST_VARIANCE = 1e-6  # where the data have spread about 1


class Critic(nn.Module):
    """An estimate of log(data density / model density), within ±`limit`. With no terms it is 0."""

    centre: Tensor
    whitener: Tensor

    def __init__(self, rows: Draws, limit: float) -> None:
        super().__init__()
        points = torch.column_stack(list(rows)).cpu().double()
        identity = torch.eye(points.shape[1], dtype=torch.float64)
        # A triangular root leaves time alone in the first coordinate.
        root = torch.linalg.cholesky(points.T.cov(correction=0) + _LEAST_VARIANCE * identity)
        self.register_buffer("centre", points.mean(0).to(rows.x))
        self.register_buffer("whitener", torch.linalg.solve_triangular(root, identity, upper=False).to(rows.x))
        self.terms, self.limit = nn.ModuleDict(), limit

    def whiten(self, rows: Draws) -> Tensor:
        return (torch.column_stack(list(rows)) - self.centre) @ self.whitener.T

    def forward(self, rows: Draws, without: str = "") -> Tensor:
        z = self.whiten(rows)
        terms = (term for name, term in self.terms.items() if name != without)
        total = sum((_evaluate(term, z) for term in terms), torch.zeros_like(z[:, 0]))
        return total.clamp(-self.limit, self.limit)

    def directions(self, rows: Draws) -> Tensor:
        """The two leading eigenvectors of E[∇f ∇fᵀ] in whitened coordinates, as unit weights on (t, x)."""
        z = self.whiten(rows).requires_grad_()
        grads = torch.zeros_like(z)
        with torch.enable_grad():
            for name, term in self.terms.items():
                if name != "copies":  # its gradient points at single rows
                    grads += torch.autograd.grad(term(z).sum(), z)[0]
        first = int(bool((rows.t == rows.t[0]).all()) and z.shape[1] > 2)  # a constant time is no direction
        grads = grads[:, first:].cpu().double()
        leading = torch.linalg.eigh(grads.T @ grads).eigenvectors.T.flip(0)[:2].to(z)
        weights = leading @ self.whitener[first:]
        return weights / weights.norm(dim=1, keepdim=True)


@dataclass(frozen=True)
class Comparison:
    """What the critic reads on rows that it never saw.

    If it learned nothing, `found` is empty, `kl` is 0 and `auc` is ½, both with no error, and `directions` is
    arbitrary. That says that these rows show no difference, and not that there is none.
    """

    kl: float  # a lower bound on KL(data ‖ model) in nats, up to its standard error
    kl_error: float
    auc: float  # the chance that a raw row scores higher than a draw of the model
    auc_error: float
    copied: float  # the part of `kl` that is owed to draws lying too near the training rows
    directions: Tensor  # (2, 1 + d): plot column_stack([t, x]) @ directions.T
    critic: Critic  # critic(rows) scores further rows; higher is more like the data

    @property
    def found(self) -> tuple[str, ...]:
        """The names of the terms that helped on validation rows. Chance alone adds some, so read `kl` first."""
        return tuple(self.critic.terms)


@torch.no_grad()
def compare(model: Draws, train: Draws, held_out: Draws, effort: float = 1.0) -> Comparison:
    """Learn to tell `train` from a part of `model`, then score `held_out` against the rest of `model`.

    Args:
        model: Independent draws of the model, in any order. Repeated draws would be on both sides of the split, where
            the critic could learn them by heart and read too much.
        train: Raw rows, which the model may have been fitted to.
        held_out: Raw rows that neither the model nor the critic has seen.
        effort: In (0, 1]. The time taken is roughly in proportion, and less effort gives a looser bound.
    """
    if not 0 < effort <= 1:
        raise ValueError(f"effort must be in (0, 1], not {effort}.")
    for name, rows, fewest in (("model", model, 100), ("train", train, 8), ("held_out", held_out, 2)):
        if len(rows.t) < fewest:
            raise ValueError(f"{name} must have at least {fewest} rows, not {len(rows.t)}.")
        if not (rows.t.isfinite().all() and rows.x.isfinite().all()):
            raise ValueError(f"{name} must be finite, but has NaN or infinite values.")
    model = _some(model, _rows(100_000, effort, 20_000))
    train, held_out = _some(train, _rows(200_000, effort, 10_000)).to(model.x), held_out.to(model.x)
    scored = len(model.t) // 3
    unseen, seen = model.at(slice(scored)), model.at(slice(scored, None))
    # At the log ratio E_model exp f = 1, and with this limit no single draw adds more than a tenth to that.
    critic = Critic(Draws.join([side.at(slice(20_000)) for side in (train, seen)]), math.log(scored / 10))
    _learn(critic, critic.whiten(train), critic.whiten(seen), effort)
    real, drawn = critic(held_out), critic(unseen)
    directions = critic.directions(Draws.join([side.at(slice(_CHUNK)) for side in (train, unseen)]))
    kl, error = donsker_varadhan(real, drawn)
    copied = 0.0
    if _is_copying(critic, held_out, unseen):
        copied = kl - donsker_varadhan(critic(held_out, "copies"), critic(unseen, "copies"))[0]
    return Comparison(kl, error, *area_under_curve(real, drawn), copied, directions, critic)


def _is_copying(critic: Critic, real: Draws, drawn: Draws) -> bool:
    """The term `copies` also sees draws that lie too far from the training rows, which is another fault."""
    copies = dict(critic.terms).get("copies")
    if not isinstance(copies, Copies):
        return False
    fresh, model = (copies.gaps(critic.whiten(side.at(slice(_CHUNK)))).mean() for side in (real, drawn))
    return bool(model < fresh)


def donsker_varadhan(real: Tensor, drawn: Tensor) -> tuple[float, float]:
    """mean f(real) − log mean exp f(drawn) from the scores f of both sides, and its error by the delta method.

    One more draw is counted, which scores like the raw rows. Otherwise n draws that all missed the data would claim
    more than the log n nats that they can show.
    """
    ratios = torch.cat([drawn.exp(), real.exp().mean()[None]])
    return float(real.mean() - ratios.mean().log()), _error(real, ratios / ratios.mean())


def area_under_curve(real: Tensor, drawn: Tensor) -> tuple[float, float]:
    """P(real > drawn), with ties counted as half, and DeLong's standard error."""

    def ranks(scores: Tensor, others: Tensor) -> Tensor:
        others = others.sort().values
        return (torch.searchsorted(others, scores) + torch.searchsorted(others, scores, right=True)) / (2 * len(others))

    above = ranks(real, drawn)
    return float(above.mean()), _error(above, ranks(drawn, real))


class _Sides(NamedTuple):
    """Whitened rows of each side, or one value for each row."""

    real: Tensor
    drawn: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "_Sides":
        return _Sides(function(self.real), function(self.drawn))

    def plus(self, other: "_Sides") -> "_Sides":
        return _Sides(self.real + other.real, self.drawn + other.drawn)

    def split(self, most: int) -> tuple["_Sides", "_Sides"]:
        """The rows to fit, and those to validate on: a quarter of each side, up to `most`."""
        real, drawn = (min(len(side) // 4, most) for side in self)
        return _Sides(self.real[real:], self.drawn[drawn:]), _Sides(self.real[:real], self.drawn[:drawn])

    def losses(self) -> "_Sides":
        """The logistic loss of each score. The sum of the two means is least at the log ratio."""
        return _Sides(softplus(-self.real), softplus(self.drawn))


def _learn(critic: Critic, real: Tensor, drawn: Tensor, effort: float) -> None:
    """Add to the critic each term that helps."""
    z, dim, validated = _Sides(real, drawn), real.shape[1], _rows(6000, effort, 1000)
    fitted, checked = z.split(validated)
    scores = z.map(lambda side: torch.zeros_like(side[:, 0]))

    def schedule(updates: int, rate: float) -> tuple[int, float]:
        """Fewer and bolder updates, if the effort is low or the rows are few."""
        fewer = max(round(effort * min(updates, 250 + len(real) // 4)), _FEWEST_UPDATES)
        return fewer, rate * min(math.sqrt(updates / fewer), 3)

    def offer(name: str, term: nn.Module, updates: int, rate: float) -> None:
        nonlocal scores
        if _fit(term.to(real), z, scores, validated, *schedule(updates, rate)):
            critic.terms[name] = term
            scores = scores.plus(z.map(lambda side: _evaluate(term, side)))

    offer("moments", Moments(dim), 200, 0.03)
    offer("spreads", Spreads(*fitted), 200, 0.03)
    if dim > 3 and len(fitted.real) >= _FEWEST_FOR_MODES:
        modes = Modes(*fitted, critic.whitener, largest=max(round(_MOST_MODES * effort), 2)).to(real)
        if modes.real.size > 1 and _fit(modes.line, z.map(modes.log_ratio), scores, validated, *schedule(200, 0.03)):
            critic.terms["modes"] = modes
            scores = scores.plus(z.map(modes))
    if dim > 3:
        found = find_planes(fitted, checked, critic.whitener, effort).axes
        planes = torch.stack([torch.block_diag(found.new_ones(1, 1), plane) for plane in found])
        offer("planes", Networks(planes, width=32 if len(planes) > 2 else 64, sharpness=12.0), 800, 0.01)
        if 1 < len(planes) <= dim // 3:
            span = torch.cat([planes[0, :, :1], *planes[:, :, 1:]], 1)
            offer("span", Networks(span[None], width=64, sharpness=6.0), 700, 0.01)
    offer("dense", Networks(torch.eye(dim)[None], width=64, sharpness=12.0 if dim <= 3 else 3.0), 700, 0.01)

    # The cost is quadratic in the rows. If a share s of them are anchors, this term can read −log(1 − s) nats.
    z, scores = (each.map(lambda side: side[: _rows(8000, effort, 2000)]) for each in (z, scores))
    copies = Copies(z.real)
    gaps = _Sides(copies.own_gaps, copies.gaps(z.drawn))
    if _fit(copies.curve, gaps, scores, validated, *schedule(200, 0.2)):
        critic.terms["copies"] = copies
    critic.requires_grad_(False)


def _fit(term: nn.Module, inputs: _Sides, earlier: _Sides, validated: int, updates: int, rate: float) -> bool:
    """Train a term that starts at 0 and adds to the `earlier` scores. Say if it lowers the validation loss.

    The term is left at the running average of its weights that did best on the validation rows. It must be linear
    in its parameter `weights`, which is shrunk if that does better, as it does once a term starts to overfit.
    """
    (fitted, checked), (offsets, checked_offsets) = inputs.split(validated), earlier.split(validated)
    learner, average = deepcopy(term), deepcopy(term)
    optimiser = make_optimiser(learner.parameters(), rate)
    best, best_update, next_check, helps = 0.0, 0, 5.0, False
    for update in range(1, updates + 1):
        optimiser.param_groups[0]["lr"] = rate * min(update / 5, 1, 2.2 - 2 * update / updates)
        real, drawn = (torch.randint(len(side), (_BATCH,)) for side in fitted)
        with torch.enable_grad():
            scores = _Sides(*learner(torch.cat([fitted.real[real], fitted.drawn[drawn]])).chunk(2))
            losses = scores.plus(_Sides(offsets.real[real], offsets.drawn[drawn])).losses()
            optimiser.zero_grad()
            (losses.real.mean() + losses.drawn.mean()).backward()
        optimiser.step()
        for mean, latest in zip(average.parameters(), learner.parameters(), strict=True):
            mean.lerp_(latest, 6 / (update + 5))
        if update < min(next_check, updates):
            continue
        next_check = 1.4 * update
        scores = checked.map(lambda side: _evaluate(average, side))
        gain, error, share = max(_gain(checked_offsets, scores, share) for share in (1.0, 0.7, 0.4))
        if gain > best:
            best, best_update = gain, update
            if gain > 2 * error:
                helps = True
                term.load_state_dict(average.state_dict())
                term.get_parameter("weights").mul_(share)
        elif update >= max(2 * best_update, updates // 3):
            break
    return helps


def _gain(earlier: _Sides, scores: _Sides, share: float) -> tuple[float, float, float]:
    """By how much adding this share of the scores lowers the loss, the standard error of that, and the share."""
    before, after = earlier.losses(), earlier.plus(scores.map(lambda side: share * side)).losses()
    real, drawn = before.real - after.real, before.drawn - after.drawn
    return float(real.mean() + drawn.mean()), _error(real, drawn), share


def _evaluate(term: nn.Module, z: Tensor) -> Tensor:
    return torch.cat([term(chunk) for chunk in z.split(_CHUNK)])


def _error(first: Tensor, second: Tensor) -> float:
    """The standard error of the sum or difference of two independent samples' means."""
    return math.sqrt(float(first.var() / len(first) + second.var() / len(second)))


def _some(rows: Draws, most: int) -> Draws:
    return rows.at(torch.randperm(len(rows.t))[:most])


def _rows(most: int, effort: float, fewest: int) -> int:
    return max(round(most * effort), fewest)
