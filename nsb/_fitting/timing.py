"""The start's law of death times, where they all but follow from the starts: far deaths, or little noise.

log Λ then varies with time by hundreds of nats, which a gradient climbs too slowly, and φ is a sharp integral.
"""

import torch
from torch import Tensor

from nsb._process.start import PROFILE, Start
from nsb._process.timetable import cell_edges

_ASTRAY = 0.1  # the share of the deaths that may come at wrong times before the profile is fitted
_SETTLED = 0.005
_ITERATIONS = 1000
_NUMBERS = 2**22  # in the experts that are made at once
_ROUGH = 0.1  # nats, by which twice the nodes may change log φ(0, ·)
_MOST_NODES = 160


@torch.no_grad()
def match_times(start: Start, x: Tensor) -> None:
    """Set the profile of c by Sinkhorn's iteration between the starts x and the times of death, if those are astray."""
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
    wanted = torch.cat([fates.killed_mass * shares, shares.new_tensor([fates.survival])])

    change = torch.zeros_like(wanted)
    for iteration in range(_ITERATIONS):
        log_found = (kernel + change[:, None]).log_softmax(0).logsumexp(1).log_softmax(0)
        astray = float((log_found.exp() - wanted).abs().sum()) / 2 / fates.killed_mass
        if astray < (_SETTLED if iteration else _ASTRAY):
            break
        change += wanted.log() - log_found
    start.profile += change[:-1] - change[-1]


@torch.no_grad()
def refine_quadrature(start: Start, x: Tensor) -> None:
    """Double the nodes over the time of death until log φ(0, ·) has settled at the starts x."""

    def log_phi(nodes: int) -> Tensor:
        start.set_nodes(nodes)
        zero = x.new_zeros(1)
        return torch.logaddexp(start.dying(zero).value(x[None]), start.surviving(zero).value(x[None]))

    nodes = start.nodes
    while nodes < _MOST_NODES and (log_phi(nodes) - log_phi(2 * nodes)).std() > _ROUGH:
        nodes *= 2
    start.set_nodes(nodes)
