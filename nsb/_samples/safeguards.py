"""What the rounds do beyond the plain method, where a prior makes that unreliable. docs/method.md has the reasons."""

from dataclasses import dataclass

from nsb._process.dynamics import Dynamics

_EARLY = 5.0


@dataclass(frozen=True)
class Safeguards:
    even: float = 1.0  # the weight of even time steps, beside those that follow the deaths
    aversion: float = 0.0  # the added slope of the loss of log φ, for a target that lies far below it
    waiting: float = 0.0  # the relative rise, with Var log w, of the restraint on Λ
    least_rounds: int = 0


def safeguards_of(dynamics: Dynamics) -> Safeguards:
    """Momentum and costs both make the control hard long before the deaths.

    The few paths that run into a cost also have extreme weights, and the dual hardly shows them.
    """
    if dynamics.has_cost:
        return Safeguards(even=_EARLY, aversion=30.0, waiting=2.0, least_rounds=120)
    return Safeguards(even=_EARLY) if dynamics.is_singular else Safeguards()
