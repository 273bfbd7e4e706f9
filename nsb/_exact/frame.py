"""The change of variables between the mixture's own coordinates y and the user's x."""

import numpy as np
import torch
from torch import Tensor

from nsb._problem.prior import LinearDrift, Prior


def random_rotation(dim: int, rng: np.random.Generator) -> Tensor:
    """A uniformly random orthogonal matrix. In one dimension it is 1, so that a sigma turned by it stays positive."""
    q, r = np.linalg.qr(rng.standard_normal((dim, dim)))
    return torch.from_numpy(q * np.sign(np.diag(r)) if dim > 1 else np.abs(q))


class Frame:
    """x = y @ rotation, which leaves an isotropic Ornstein-Uhlenbeck process as it is."""

    def __init__(self, rotation: Tensor) -> None:
        self.rotation = rotation

    def prior(self, sigma: float, killing: float, pull: float) -> Prior:
        """The law of x when dy = -pull y dt + sigma dW."""
        drift = LinearDrift(-pull * torch.eye(len(self.rotation), dtype=torch.float64)) if pull else None
        return Prior(sigma, killing, drift)

    def place(self, y: Tensor) -> Tensor:
        return y @ self.rotation

    def coordinates(self, x: Tensor) -> Tensor:
        return x @ self.rotation.T

    def pushforward(self, x: Tensor, vector: Tensor) -> Tensor:
        """A tangent vector in y, as one in x."""
        return vector @ self.rotation

    def log_volume(self, x: Tensor) -> Tensor:
        """log |det dx/dy|."""
        return x.new_zeros(len(x))

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance of x when y is Gaussian with independent coordinates."""
        return mean @ self.rotation, self.rotation.T * variance @ self.rotation


class WarpedFrame(Frame):
    """x = h @ outer, where h = sinh(warp u) / warp in each coordinate of u = y @ rotation."""

    def __init__(self, rotation: Tensor, outer: Tensor, warp: float) -> None:
        super().__init__(rotation)
        self.outer, self.warp = outer, warp

    def prior(self, sigma: float, killing: float, pull: float) -> Prior:
        def noise(t: Tensor, x: Tensor) -> Tensor:
            return self.outer.to(x).T * (sigma * _cosh(self._sinh(x)))[:, None, :]

        def drift(t: Tensor, x: Tensor) -> Tensor:
            sinh = self._sinh(x)
            ito = sigma**2 * self.warp / 2 * sinh
            return (ito - pull / self.warp * sinh.asinh() * _cosh(sinh)) @ self.outer.to(x)

        return Prior(noise, killing, drift)

    def place(self, y: Tensor) -> Tensor:
        return torch.sinh(self.warp * super().place(y)) / self.warp @ self.outer

    def coordinates(self, x: Tensor) -> Tensor:
        return super().coordinates(self._sinh(x).asinh() / self.warp)

    def pushforward(self, x: Tensor, vector: Tensor) -> Tensor:
        return (_cosh(self._sinh(x)) * super().pushforward(x, vector)) @ self.outer

    def log_volume(self, x: Tensor) -> Tensor:
        return _cosh(self._sinh(x)).log().sum(1)

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        # Products of sinh are sums of exponentials, whose Gaussian means are known.
        centre, spread = super().moments(self.warp * mean, self.warp**2 * variance)
        growth = (spread.diagonal() / 2).exp()
        sinh, cosh = growth * centre.sinh(), growth * centre.cosh()
        covariance = sinh.outer(sinh) * (spread.cosh() - 1) + cosh.outer(cosh) * spread.sinh()
        return sinh @ self.outer / self.warp, self.outer.T @ covariance @ self.outer / self.warp**2

    def _sinh(self, x: Tensor) -> Tensor:
        return self.warp * x @ self.outer.to(x).T


def _cosh(sinh: Tensor) -> Tensor:
    return (1 + sinh.square()).sqrt()
