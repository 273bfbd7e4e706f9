"""The last adjustment of c, at the sampler's own time step and on far more paths than a round has."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nsb._fitting.offsets import fate_masses, level_errors, match_masses
from nsb._fitting.phi_step import feynman_kac_losses
from nsb._fitting.schedule import steepness
from nsb._fitting.settings import Settings
from nsb._networks.density_ratio import make_optimiser
from nsb._process.ensemble import Ensemble, feynman_kac
from nsb._process.potentials import Potentials

_LARGEST_CORRECTION = 0.5  # of c; more would hide a failed training from the check of the killed mass
_MASS_ERROR = 0.002  # the standard error at which the calibration may stop
_TOLERANCE = 0.003
_GENTLENESS = 0.2  # of the learning rate
_LONGEST_REACH = 4.0


def calibrate(
    potentials: Potentials, fresh: Callable[[bool], Ensemble], settings: Settings, fewest: int, most: int, retrain: bool
) -> None:
    """Use from `fewest` to `most` batches of fresh(with_grad), with falling gains that average over all of them."""
    trained, misses = potentials.offsets.clone(), []
    for count in range(1, most + 1):
        paths = fresh(False)
        _step(potentials, paths, 1.5 / (count + 1), trained)
        survival = (-paths.hazard.sum(0)).exp()
        misses.append(float(survival.mean()) - potentials.fates.survival)
        error = float(survival.std()) / math.sqrt(count * len(survival))
        if count >= fewest and error < _MASS_ERROR:
            break
    late = misses[count // 2 :]
    if retrain and abs(sum(late)) / len(late) > _TOLERANCE + math.sqrt(2) * error:
        potentials.move_offsets(trained - potentials.offsets)
        # On steep potentials, the same change of mass takes a larger change of c.
        reach = min(steepness(float(paths.kl().mean())), _LONGEST_REACH)
        _retrain(potentials, fresh, settings, most, reach)


def set_levels(potentials: Potentials, fresh: Callable[[bool], Ensemble], batches: int) -> None:
    potentials.levels += torch.stack([level_errors(potentials, fresh(False)) for _ in range(batches)]).mean(0)


def _retrain(
    potentials: Potentials, fresh: Callable[[bool], Ensemble], settings: Settings, rounds: int, reach: float
) -> None:
    """φ follows c at once only if its experts have kept their roles. If the mass does not respond, φ must learn."""
    trained, optimiser = potentials.offsets.clone(), make_optimiser(potentials.phi.parameters(), 0.0)
    for done in range(rounds):
        paths = fresh(True)
        pace = min((done + 1) / 3, 1 - done / rounds)
        optimiser.param_groups[0]["lr"] = _GENTLENESS * pace * settings.learning_rate
        with torch.enable_grad():
            targets = feynman_kac(potentials, paths)
            for loss in feynman_kac_losses(potentials, paths, targets, settings.updates, settings.batch):
                loss.backward()
                optimiser.step()
                optimiser.zero_grad()
        _step(potentials, paths, 1.5 / (done + 6), trained, reach)


def _step(potentials: Potentials, paths: Ensemble, gain: float, trained: Tensor, reach: float = 1.0) -> None:
    match_masses(potentials, fate_masses(potentials, paths), reach * gain)
    moved, largest = potentials.offsets - trained, reach * _LARGEST_CORRECTION
    potentials.move_offsets(moved.clamp(-largest, largest) - moved)
