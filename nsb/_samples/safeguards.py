"""What a fit does beyond the plain method, where a prior makes that unreliable. docs/method.md has the reasons."""

from dataclasses import dataclass, replace

from nsb._process.dynamics import Dynamics

_EARLY = 5.0


@dataclass(frozen=True)
class Safeguards:
    even: float = 1.0  # the weight of even time steps, beside those that follow the deaths
    aversion: float = 0.0  # the added slope of the loss of log φ, for a target that lies far below it
    waiting: float = 0.0  # the relative rise, with Var log w, of the restraint on Λ
    least_rounds: int = 0
    refinement: int = 2  # the steps with which a bridge samples, for each one in training
    calibration: int = 5  # batches of paths, in the last match of the mass


def safeguards_of(dynamics: Dynamics) -> Safeguards:
    """Momentum and costs both make the control hard long before the deaths.

    Under momentum a path's fate is decided early and by the control alone. So the mass depends more on the step, and
    each path counts as wholly dead or alive, which tells little of it.
    The few paths that run into a cost have extreme weights, and the dual hardly shows them.
    """
    found = Safeguards(even=_EARLY, refinement=4, calibration=20) if dynamics.is_singular else Safeguards()
    if dynamics.has_cost:
        found = replace(found, even=_EARLY, aversion=30.0, waiting=2.0, least_rounds=120)
    return found
