"""The baseline: the same proportional fitting, written the obvious way.

Plain perceptrons, Adam, autograd for every gradient, and torchsde's own Brownian motion. It covers what the benchmark
needs: a Brownian prior with constant σ and V, horizon 1, and samples of the starts and the deaths.
"""

import math
from collections.abc import Callable

import torch
import torchsde
from torch import Tensor, nn
from torch.nn.functional import softplus

import nsb
from nsb._problem.marginals import Points

KNOTS = 9


class Perceptron(nn.Module):
    def __init__(self, places: Tensor, width: int) -> None:
        super().__init__()
        self.mean, self.spread = places.mean(0), places.std(0)
        layers = [nn.Linear(places.shape[1] + 10, width), nn.Linear(width, width), nn.Linear(width, width)]
        last = nn.Linear(width, 1)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.layers = nn.Sequential(*(each for layer in layers for each in (layer, nn.SiLU())), last)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        x = 5 * torch.tanh((x - self.mean) / self.spread / 5)
        angles = math.pi * t[:, None] * torch.arange(1, 5)
        radius = (x.square().sum(1) - x.shape[1]) / math.sqrt(2 * x.shape[1])
        return self.layers(torch.column_stack([x, radius, t, angles.sin(), angles.cos()]))[:, 0]


class Textbook:
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, problem: nsb.Problem, width: int = 128, paths: int = 256, steps: int = 25) -> None:
        prior = problem.prior
        assert isinstance(problem.starts, Points) and isinstance(problem.deaths, Points)
        assert isinstance(prior.sigma, Tensor) and isinstance(prior.killing, float) and prior.drift is None
        self.starts, self.deaths, self.mass = (
            problem.starts.rows.float(),
            problem.deaths.rows.float(),
            problem.killed_mass,
        )
        self.sigma, self.killing, self.paths, self.steps = float(prior.sigma), prior.killing, paths, steps
        places = torch.cat([self.starts[:4096], self.deaths[:4096, 1:]])
        self.phi, self.source, self.offsets = Perceptron(places, width), Perceptron(places, width), torch.zeros(KNOTS)
        self.wanted = self.mass * _hats(self.deaths[:, 0]).mean(0)

    def log_phi(self, t: Tensor, x: Tensor) -> Tensor:
        return (1 - t) * self.phi(t, x)

    def log_death(self, t: Tensor, x: Tensor) -> Tensor:
        return math.log(self.killing) - self.source(t, x) + _hats(t) @ self.offsets

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        return self.sigma**2 * _field(self.log_phi, t.float(), x.float())[1]

    def killing_rate(self, t: Tensor, x: Tensor) -> Tensor:
        t, x = t.float(), x.float()
        return _capped(self.log_death(t, x) - self.log_phi(t, x)).exp()

    # torchsde counts steps, so that the grid of times can be shifted.
    def f(self, count: Tensor, x: Tensor) -> Tensor:
        node = int(count)
        value, grad = self.seen[node] = _field(self.log_phi, self.times[node].expand(len(x)), x)
        return self.sigma**2 * grad * self.dt[node]

    def g(self, count: Tensor, x: Tensor) -> Tensor:
        return (self.sigma * self.dt[int(count)].sqrt()).expand_as(x)

    def fit(self, rounds: int, learning_rate: float = 3e-3, updates: int = 10, batch: int = 512) -> "Textbook":
        optimisers = [torch.optim.Adam(net.parameters(), learning_rate) for net in (self.source, self.phi)]
        for done in range(rounds):
            pace = (1 + math.cos(math.pi * done / rounds)) / 2
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = learning_rate * pace
            self._round(optimisers, 0.3 * pace, updates, batch)
        return self

    def _round(self, optimisers: list[torch.optim.Adam], damping: float, updates: int, batch: int) -> None:
        x, log_phi, log_steps = self._simulate()
        shape, times, dt = log_phi.shape, self.times, self.dt[:, None]
        t, x = times.repeat_interleave(self.paths), x.flatten(0, 1)
        widths = (nn.functional.pad(dt, (0, 0, 1, 0)) + nn.functional.pad(dt, (0, 0, 0, 1))) / 2
        with torch.no_grad():
            rate = _capped(self.log_death(t, x).view(shape) - log_phi).exp()
        log_survival = -_before((rate[1:] + rate[:-1]) / 2 * dt)
        living = torch.minimum(log_phi - log_phi[0] + _before(log_steps), log_survival + 3).exp() * widths

        for nodes in torch.multinomial(living.flatten(), updates * batch, replacement=True).split(batch):
            real = self.deaths[torch.randint(len(self.deaths), (batch,))]
            both = torch.cat([real[:, 0], t[nodes]]), torch.cat([real[:, 1:], x[nodes]])
            with torch.no_grad():
                known = self.log_phi(*both) + (self.mass / living.sum(0).mean()).log()
            logits = self.log_death(*both) - known
            _descend(optimisers[0], softplus(-logits[:batch]).mean() + softplus(logits[batch:]).mean())

        log_death, death_grad = _field(self.log_death, t, x)
        found = (living * _capped(log_death.view(shape) - log_phi).exp()).mean(1) @ _hats(times)
        change = damping * ((self.wanted + 1e-3) / (found + 1e-3)).log().clamp(-3, 3)
        self.offsets += change
        log_death = log_death.view(shape) + (_hats(times) @ change)[:, None]
        values, grads = _sweep(log_death, death_grad.view(*shape, -1), log_steps, dt)

        for nodes in torch.multinomial((log_survival.exp() * widths).flatten(), updates * batch, True).split(batch):
            value, grad = _field(self.log_phi, t[nodes], x[nodes], trainable=True)
            excess, miss = values[nodes] - value, self.sigma * (grad - grads[nodes])
            capped = excess.clamp(max=3)
            _descend(optimisers[1], (capped.exp() * (1 + excess - capped) - excess + miss.square().sum(1) / 2).mean())

    def _simulate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The paths, log φ on them, and for each step the log weight of the surviving prior against the model."""
        inner = (torch.arange(1, self.steps + 1) - 0.05 - 0.9 * torch.rand(())) / self.steps
        self.times = torch.cat([torch.zeros(1), inner, torch.ones(1)])
        self.dt, last = self.times.diff(), self.steps + 1
        self.seen: dict[int, tuple[Tensor, Tensor]] = {}
        starts = self.starts[torch.randint(len(self.starts), (self.paths,))]
        noise = torchsde.BrownianInterval(0.0, last, starts.shape, entropy=int(torch.randint(2**31, ())))
        x = torchsde.sdeint(self, starts, torch.arange(last + 1.0), bm=noise, method="euler", dt=1.0)
        log_phi, grad = map(torch.stack, zip(*self.seen.values(), strict=True))
        dt = self.dt[:, None]
        log_steps = (self.sigma**2 * grad.square().sum(2) / 2 - self.killing) * dt - (grad * x.diff(dim=0)).sum(2)
        return x, nn.functional.pad(log_phi, (0, 0, 0, 1)), log_steps


def _sweep(log_death: Tensor, death_grad: Tensor, log_steps: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """The trapezoid Feynman–Kac recursion and its derivative, flattened over the nodes."""
    values, grads = torch.zeros_like(log_death), torch.zeros_like(death_grad)
    for n in reversed(range(len(dt))):
        half = (dt[n] / 2).log()
        terms = torch.stack([log_death[n] + half, log_death[n + 1] + half + log_steps[n], values[n + 1] + log_steps[n]])
        values[n] = terms.logsumexp(0)
        grads[n] = (terms.softmax(0)[..., None] * torch.stack([*death_grad[n : n + 2], grads[n + 1]])).sum(0)
    return values.flatten(), grads.flatten(0, 1)


def _field(
    function: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor, trainable: bool = False
) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    value = function(t, x)
    (grad,) = torch.autograd.grad(value.sum(), x, create_graph=trainable)
    return value if trainable else value.detach(), grad


def _descend(optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()


def _hats(t: Tensor) -> Tensor:
    return (1 - (t[:, None] * (KNOTS - 1) - torch.arange(KNOTS)).abs()).clamp_min(0)


def _before(steps: Tensor) -> Tensor:
    return nn.functional.pad(steps.cumsum(0), (0, 0, 1, 0))


def _capped(log_rate: Tensor) -> Tensor:
    return 5 - softplus(5 - log_rate)
