"""The start's law of death times, where they all but follow from the starts: far deaths, or little noise.

log Λ then varies with time by hundreds of nats, which a gradient climbs too slowly, and φ is a sharp integral.
"""

import torch
from scipy.stats import norm
from torch import Tensor
from torch.nn.functional import pad

from nsb._process.start import MOST_NODES, PROFILE, Start
from nsb._process.timetable import cell_edges

_STEEP = 5.0  # nats, as a deviation over the deaths
_SETTLED = 0.005  # the share of the deaths that may still come at wrong times
_ITERATIONS = 1000, 30  # for a profile, and for a glance at how steep it is
_GLANCED = 512  # starts
_NUMBERS = 2**22  # in the experts that are made at once
_ROUGH = 0.1  # nats, by which twice the nodes may change log φ(0, ·)


def is_steep(start: Start, x: Tensor) -> bool:
    """Whether c would have to vary with time by more than the ascent can climb, for the starts x.

    Anything less is left to the ascent and the rounds, since neither can undo the noise of a profile.
    """
    if start.fates.branches or not (start.fates.timed and start.fates.killed_mass):
        return False
    change, shares = _sinkhorn(start, x[:_GLANCED], _ITERATIONS[1])
    return bool(shares @ (change - shares @ change).square() > _STEEP**2)


def steer(start: Start) -> None:
    """Tell the experts that those who die began no farther out than the outermost such share of a Gaussian."""
    share = start.fates.killed_mass
    for block in start.deaths.blocks:
        block.reach.fill_(max(norm.pdf(norm.ppf(share)) / share, 1e-3))


def match_times(start: Start, x: Tensor) -> None:
    """Set the profile of c, so that the starts x die at the data's times, and resolve the integral over those."""
    start.profile += _sinkhorn(start, x, _ITERATIONS[0])[0]
    _refine_quadrature(start, x)


@torch.no_grad()
def _sinkhorn(start: Start, x: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """By the iteration between the starts and the times: what c lacks at each knot, and the knots' shares of q."""
    fates = start.fates
    times = start.timetable.at_readings(torch.linspace(0, 1, PROFILE).to(x))
    shares = (-start.timetable.left(cell_edges(times)).diff()).clamp_min(1e-9)
    heights = shares.log() + start.offset(times) - fates.prior_hazard * times
    most = max(_NUMBERS // (start.deaths.size + x.numel()), 1)
    dying = [
        start.deaths(0 * t, t[:, None], height[:, None]).value(x.expand(len(t), -1, -1))
        for t, height in zip(times.split(most), heights.split(most), strict=True)
    ]
    kernel = torch.cat([*dying, start.surviving(x.new_zeros(1)).value(x[None])])  # a row for each way to end
    wanted = pad(fates.killed_mass * shares, (0, 1), value=fates.survival)

    change = torch.zeros_like(wanted)
    for _ in range(iterations):
        log_found = (kernel + change[:, None]).log_softmax(0).logsumexp(1).log_softmax(0)
        astray = float((log_found.exp() - wanted).abs().sum()) / 2 / fates.killed_mass
        if astray < _SETTLED:
            break
        change += wanted.log() - log_found
    return change[:-1] - change[-1], shares


@torch.no_grad()
def _refine_quadrature(start: Start, x: Tensor) -> None:
    """Double the nodes over the time of death until log φ(0, ·) has settled at the starts x."""

    def log_phi(nodes: int) -> Tensor:
        start.set_nodes(nodes)
        zero = x.new_zeros(1)
        return torch.logaddexp(start.dying(zero).value(x[None]), start.surviving(zero).value(x[None]))

    nodes = start.nodes
    while 2 * nodes <= MOST_NODES and (log_phi(nodes) - log_phi(2 * nodes)).std() > _ROUGH:
        nodes *= 2
    start.set_nodes(nodes)
