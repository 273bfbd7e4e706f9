"""A bridge's motion in the form that torchsde integrates."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from nsb._problem.prior import Prior
from nsb._util.errors import InputError

_Field = Callable[[Tensor, Tensor], Tensor]


class SDE(nn.Module):
    """dX = drift dt + σ dW. Given a killing rate, the state has a last coordinate H, with dH = killing rate dt."""

    sde_type = "ito"

    def __init__(self, prior: Prior, dim: int, drift: _Field, killing_rate: _Field | None) -> None:
        super().__init__()
        self.prior, self.dim, self.drift, self.killing_rate = prior, dim, drift, killing_rate
        if callable(prior.sigma):  # torchsde's "diagonal" promises that each σᵢ depends on xᵢ alone
            self.noise_type = "general"
        else:
            self.noise_type = "additive" if prior.sigma.ndim == 2 else "diagonal"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        x = self._places(y)
        drift = self.drift(t, x)
        return (drift if self.killing_rate is None else torch.column_stack([drift, self.killing_rate(t, x)])).to(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        x = self._places(y).double()
        sigma = self.prior.sigma_at(torch.as_tensor(t).to(x).expand(len(x)), x)
        if sigma.ndim == 2 and self.noise_type != "diagonal":
            sigma = sigma.diag_embed()
        if self.killing_rate is not None:
            sigma = torch.cat([sigma, torch.zeros_like(sigma[:, :1])], 1)
        return sigma.to(y)

    def _places(self, y: Tensor) -> Tensor:
        hazard = self.killing_rate is not None
        if y.ndim != 2 or y.shape[1] != self.dim + hazard:
            parts = ", the coordinates and then the hazard" if hazard else ""
            raise InputError(f"the state must have shape (n, {self.dim + hazard}){parts}, but got {tuple(y.shape)}")
        return y[:, : self.dim]
