"""A leg that follows a snapshot of some coordinates has no rows to begin from, but only the model's own arrivals."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from nsb._process.potentials import Potentials
from nsb._process.simulation import simulate
from nsb._samples.scaled_problem import ScaledProblem
from nsb._samples.sources import handed_on
from nsb._util.draws import Draws, Sample


def begun_by(arrivals: Sample, earlier: ScaledProblem, later: ScaledProblem) -> ScaledProblem:
    return replace(later, starts=handed_on(arrivals.draw, earlier.dynamics.units, later.dynamics.units))


def weighted(x: Tensor, log_weights: Tensor) -> Sample:
    return Sample(Draws(torch.ones(len(x)), x.cpu()), log_weights.softmax(0).cpu())


def joined(problem: Sequence[ScaledProblem], model: Sequence[Potentials], steps: int, n: int) -> list[ScaledProblem]:
    """The legs, of which those after a seam begin with the arrivals of n paths of this `model`."""
    legs = [problem[0]]
    for potentials, later in zip(model, problem[1:], strict=False):
        if potentials.seam is not None:
            paths = simulate(potentials, legs[-1].draw_starts(potentials, n), potentials.grid(steps))
            later = begun_by(weighted(paths.x[-1], paths.log_population[-1]), legs[-1], later)
        legs.append(later)
    return legs


@torch.no_grad()
def log_onward(earlier: Potentials, later: Potentials, x: Tensor) -> Tensor:
    """The later leg's log φ(0, ·), at the earlier one's places x."""
    places = earlier.dynamics.units.into(later.dynamics.units, x.cpu()).to(x)
    return later.log_phi(x.new_zeros(len(x)), places)
