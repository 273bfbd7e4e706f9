"""The figures of docs/python.md: python -m benchmarks.python_api [survival] [perceptron]."""

import argparse

import torch
from torch import Tensor, nn

import nsb
from benchmarks.common import header, row, timed
from nsb._exact.mixture import Mixture

STARTS = 100


class Perceptron(nn.Module):
    def __init__(self, dim: int, width: int = 64) -> None:
        super().__init__()
        layers = nn.Linear(dim + 1, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
        self.layers = nn.Sequential(*layers)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.layers(torch.column_stack([t, x]))[:, 0]


def exact_survival(exact: Mixture, t: float, x: Tensor) -> Tensor:
    """With a constant V and φ(1, ·) = 1, the chance of reaching the horizon is exp(-V (1 - t)) / φ(t, x)."""
    return (-exact.prior.killing_at(x.new_zeros(len(x)), x) * (1 - t) - exact.log_phi(t, x)).exp()


def survival() -> None:
    exact = Mixture(8)
    bridge = nsb.fit(exact.problem())
    header("start time", "mean error of survival", "largest", "that of the mean survival", "CPU s")
    for t in (0.0, 0.5):
        x = exact.living(t, STARTS, seed=1)
        wanted = exact_survival(exact, t, x)
        found, seconds = timed(lambda x=x, t=t: bridge.survival([1.0], x, t)[0])  # type: ignore[misc]
        error, blind = (found - wanted).abs(), (wanted - wanted.mean()).abs()
        row(t, f"{error.mean():.3f}", f"{error.max():.3f}", f"{blind.mean():.3f}", f"{seconds:.0f}")


def perceptron() -> None:
    exact = Mixture(2)
    bridge, seconds = timed(lambda: nsb.fit(exact.problem(), network=Perceptron))
    header("path error of a perceptron at d = 2, %", "converged", "CPU s")
    row(f"{100 * exact.reference().score(bridge).path_error:.2f}", bridge.report.converged, f"{seconds:.0f}")


def main() -> None:
    studies = {each.__name__: each for each in (survival, perceptron)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)} (default: all)")
    torch.set_num_threads(1)
    for name in parser.parse_args().studies or studies:
        studies[name]()


if __name__ == "__main__":
    main()
