"""Independent deaths and survivors of the model, from paths that carry their survival as a weight."""

import torch
from torch import Tensor

from nsb._process.ensemble import Ensemble, WalledEnsemble
from nsb._process.timetable import Timetable, cell_edges
from nsb._util.draws import Draws

_CLIPPED = 0.005  # the share of a fate's mass that the ceiling may cut off
_FARTHEST = 100.0  # where the data have spread about 1


class Ends:
    """Each path offers one end of this fate, which is accepted in proportion to the path's chance of the fate.

    So no path is used twice, and a fate that is rare on every path still gives many rows.
    """

    def __init__(self) -> None:
        self.offers: list[Draws] = []
        self.chances: list[Tensor] = []

    def add_deaths(self, paths: Ensemble, chances: Tensor, timetable: Timetable) -> None:
        """Draw each path's death, given that it dies, from its `chances` of dying at each node."""
        nodes, n = self._chosen(chances), chances.shape[1]
        edges = cell_edges(paths.times).cpu().double()
        t = timetable.death_times(edges[nodes.cpu()], edges[nodes.cpu() + 1], torch.rand(n).double())
        self.offers.append(Draws(t.to(paths.x), paths.x[nodes, torch.arange(n).to(nodes)]))

    def add_absorbed(self, paths: WalledEnsemble) -> None:
        steps = self._chosen(paths.log_wall_counts.exp())
        rows = torch.arange(len(steps)).to(steps)
        self.offers.append(Draws(paths.touch_t[steps, rows], paths.touch_x[steps, rows]))

    def _chosen(self, chances: Tensor) -> Tensor:
        """One row of each path's `chances`, whose sum is noted."""
        total = chances.cumsum(0)
        self.chances.append(total[-1].clone())
        return (total[:-1] < torch.rand_like(total[-1]) * total[-1]).sum(0)

    def add_survivors(self, paths: Ensemble, chances: Tensor) -> None:
        self.offers.append(Draws(torch.ones_like(paths.x[-1, :, 0]), paths.x[-1].clone()))
        self.chances.append(chances.clone())

    def draw(self) -> Draws:
        """Rejection sampling, under a ceiling a little below the largest chance, which one path would set."""
        chances = torch.cat(self.chances)
        ordered = chances.sort(descending=True).values
        cut_off = ordered.cumsum(0) - ordered * torch.arange(1, len(ordered) + 1).to(ordered)
        ceiling = ordered[(cut_off[1:] <= _CLIPPED * ordered.sum()).sum()]
        t, x = Draws.join(self.offers).at(torch.rand_like(chances) * ceiling < chances)
        return Draws(t, x.nan_to_num(_FARTHEST).clamp(-_FARTHEST, _FARTHEST))
