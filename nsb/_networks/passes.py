"""The network's value, its gradient in x and the gradient of both in the weights, written out by hand.

`plain.py` is the definition. With it alone, a whole default run takes 1.55 times the CPU time on mixture16, and 1.13
times on eight8, whose first layer is of sines. A round takes 1.44 times as long on the paper's example, and 1.38 times
on mixture8. `python -m benchmarks.passes` measures this, and the file is worth keeping only while a case reaches 1.5.

Activations have shape (features, rows), so that sums over a few features vectorise over the rows.
"""

import math
from typing import Any, NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from nsb._networks import plain
from nsb._networks.network import DEGREES, MODULATED, Network, chebyshev, compress
from nsb._networks.plain import Field

_LEAST_LOG_SHARE = -30.0  # smaller shares breed denormal numbers, which slow every product that they enter


class _Heads(NamedTuple):
    """The parts of the weights that depend on time. With no `basis` they are already summed over it and scaled."""

    first_bias: Tensor
    last_bias: Tensor
    last: Tensor
    linear: Tensor
    quadratic: Tensor
    basis: Tensor | None = None
    scale: Tensor | None = None


class _Body:
    """The parts of the weights that do not depend on time."""

    def __init__(self, network: Network) -> None:
        self.d = d = network.shape.dim
        self.root, self.periodic = math.sqrt(d), bool(network.shape.frequency)
        self.frame, self.stretch = network.frame.detach(), network.stretch if network.shape.stretch else None
        self.direct, radial, self.first_time = network.first.detach().split([d, 1, DEGREES], 1)
        self.radial = radial[:, 0] / self.root
        self.hidden = [(layer.detach()[:, :-1], layer.detach()[:, -1:]) for layer in network.hidden]
        self.last, self.last_time = network.last.detach().split([network.shape.width, DEGREES], 1)
        self.linear, quadratic = network.forms.detach().split([d, network.shape.frames], 1)
        self.quadratic = quadratic * network.curve
        self.one = self.frame.new_ones(())

    def biases(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """Of the first layer and of the experts, with the constants that centre the squares folded in."""
        centre = self.quadratic.sum(1).view(MODULATED, -1).T
        first = torch.addmm(self.radial[:, None] * (-self.d / 2), self.first_time, time)
        return first, torch.addmm(self.last_time @ time, centre, time[:MODULATED], alpha=-1)


class _SiLU:
    def __init__(self, layer: Tensor) -> None:
        self.gate = layer.sigmoid()
        self.output = layer.mul_(self.gate)

    def derivative(self) -> Tensor:
        return torch.lerp(self.output, self.gate.new_ones(()), self.gate)

    def second_derivative(self, derivative: Tensor) -> Tensor:
        return torch.rsub(derivative, 1, alpha=2).mul_(self.gate).add_(derivative)


class _Sine:
    def __init__(self, layer: Tensor) -> None:
        self.layer, self.output = layer, layer.sin()

    def derivative(self) -> Tensor:
        return self.layer.cos()

    def second_derivative(self, derivative: Tensor) -> Tensor:
        return -self.output


class _Pass:
    """One evaluation, holding what the later passes need."""

    def __init__(self, body: _Body, heads: _Heads, x: Tensor) -> None:
        self.body, self.heads = body, heads
        self.x, self.squash = compress(x)
        if body.stretch is not None:
            self.x = self.x * body.stretch
            self.squash = body.stretch if self.squash is None else self.squash * body.stretch
        self.radius = torch.linalg.vecdot(self.x, self.x)
        layer = torch.addmm(heads.first_bias, body.direct, self.x.T).addr_(body.radial, self.radius, alpha=0.5)
        self.units: list[_Sine | _SiLU] = [_Sine(layer) if body.periodic else _SiLU(layer)]
        for weight, bias in body.hidden:
            self.units.append(_SiLU(torch.addmm(bias, weight, self.units[-1].output)))
        self.outputs = [each.output for each in self.units]
        self.projected = body.frame @ self.x.T
        self.squares = self.projected.square()
        logits = self._experts(self.outputs[-1], self.x, self.squares, 1).add_(heads.last_bias)
        top = logits.amax(0)
        self.shares = logits.sub_(top).clamp_min_(_LEAST_LOG_SHARE).exp_()
        self.total = self.shares.sum(0)
        self.value = self.total.log().add_(top)

    def _experts(self, hidden: Tensor, x: Tensor, squares: Tensor, factor: int) -> Tensor:
        heads = self.heads
        forms = (heads.linear @ x.T).addmm_(heads.quadratic, squares, alpha=factor)
        if heads.basis is None or heads.scale is None:
            return forms.addmm_(heads.last, hidden)
        forms = forms.unflatten(0, (MODULATED, -1)).mul_(heads.basis).sum(0)
        return forms.addmm_(heads.last, hidden).mul_(heads.scale)

    def _spread(self, of_logits: Tensor) -> tuple[Tensor, Tensor]:
        """An adjoint of the logits, as adjoints of the perceptron's outputs and of the forms."""
        if self.heads.basis is None or self.heads.scale is None:
            return of_logits, of_logits
        of_experts = of_logits * self.heads.scale
        return of_experts, (self.heads.basis * of_experts).flatten(0, 1)

    def prepare_adjoints(self) -> None:
        self.shares /= self.total
        self.derivatives = [each.derivative() for each in self.units]

    def grad(self) -> Tensor:
        body, heads = self.body, self.heads
        self.prepare_adjoints()
        self.of_experts, self.of_forms = self._spread(self.shares)
        self.of_squares = heads.quadratic.T @ self.of_forms
        self.of_projected = self.of_squares * self.projected
        self.of_outputs = [heads.last.T @ self.of_experts]
        self.of_layers: list[Tensor] = []
        for (weight, _), derivative in zip(reversed(body.hidden), reversed(self.derivatives), strict=False):
            self.of_layers.insert(0, self.of_outputs[0] * derivative)
            self.of_outputs.insert(0, weight.T @ self.of_layers[0])
        self.of_layers.insert(0, self.of_outputs[0] * self.derivatives[0])
        grad = self.x * (body.radial @ self.of_layers[0])[:, None]
        grad.addmm_(self.of_layers[0].T, body.direct).addmm_(self.of_forms.T, heads.linear)
        grad.addmm_(self.of_projected.T, body.frame, alpha=2)
        return grad if self.squash is None else grad.mul_(self.squash)

    def weight_gradients(self, time: Tensor, curve: float, of_value: Tensor, v: Tensor | None) -> list[Tensor]:
        """Of Σ of_value · value + v · grad, in the order of the network's parameters.

        v · grad is the derivative along v, so it is found by a tangent pass, whose adjoints `grad` already has.
        """
        body, heads, x = self.body, self.heads, self.x
        if v is None:
            self.prepare_adjoints()
            of_logits = self.shares * of_value
        else:
            v = v if self.squash is None else v * self.squash
            along = torch.linalg.vecdot(x, v)
            moved = [(body.direct @ v.T).addr_(body.radial, along)]
            moved_outputs = [moved[0] * self.derivatives[0]]
            for (weight, _), derivative in zip(body.hidden, self.derivatives[1:], strict=True):
                moved.append(weight @ moved_outputs[-1])
                moved_outputs.append(moved[-1] * derivative)
            moved_projected = body.frame @ v.T
            moved_squares = moved_projected * self.projected
            of_logits = self._experts(moved_outputs[-1], v, moved_squares, 2).mul_(self.shares)
            of_logits.addcmul_(self.shares, of_value - of_logits.sum(0))

        of_experts, of_forms = self._spread(of_logits)
        last, linear = of_experts @ self.outputs[-1].T, of_forms @ x
        quadratic = (of_forms @ self.squares.T).sub_(of_forms.sum(1, keepdim=True))
        of_projected = (heads.quadratic.T @ of_forms).mul_(self.projected)
        if v is None:
            frame = of_projected @ x
        else:
            last.addmm_(self.of_experts, moved_outputs[-1].T)
            linear.addmm_(self.of_forms, v)
            quadratic.addmm_(self.of_forms, moved_squares.T, alpha=2)
            frame = (of_projected.addcmul_(self.of_squares, moved_projected) @ x).addmm_(self.of_projected, v)

        hidden: list[Tensor] = []
        of_layer = heads.last.T @ of_experts
        for index in reversed(range(len(self.outputs))):
            of_layer *= self.derivatives[index]
            if v is not None:
                second = self.units[index].second_derivative(self.derivatives[index])
                of_layer.addcmul_(second.mul_(moved[index]), self.of_outputs[index])
            if index:
                weight = of_layer @ self.outputs[index - 1].T
                if v is not None:
                    weight.addmm_(self.of_layers[index], moved_outputs[index - 1].T)
                hidden.insert(0, torch.cat([weight, of_layer.sum(1, keepdim=True)], 1))
                of_layer = body.hidden[index - 1][0].T @ of_layer
        direct, radial = of_layer @ x, of_layer @ ((self.radius - body.d) / 2)
        if v is not None:
            direct.addmm_(self.of_layers[0], v)
            radial.addmv_(self.of_layers[0], along)
        return [
            2 * frame,
            torch.cat([linear, curve * quadratic], 1),
            torch.cat([direct, radial[:, None] / body.root, of_layer @ time.T], 1),
            torch.cat([last, of_experts @ time.T], 1),
            *hidden,
        ]


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, evaluation: _Pass, time: Tensor, curve: float, with_grad: bool, *_: Tensor) -> Any:
        ctx.state = evaluation, time, curve
        value = evaluation.value.clone()  # the context must not hold its own output, or neither is ever freed
        return (value, evaluation.grad()) if with_grad else value

    @staticmethod
    def backward(ctx: Any, of_value: Tensor, of_grad: Tensor | None = None) -> tuple[Tensor | None, ...]:
        evaluation, time, curve = ctx.state
        return None, None, None, None, *evaluation.weight_gradients(time, curve, of_value, of_grad)


def _run(network: Network, s: Tensor, x: Tensor, scale: Tensor | float, shift: Tensor | float, with_grad: bool) -> Any:
    body, time = _Body(network), chebyshev(s)
    scale = scale * network.shape.gain * body.one
    first_bias, last_bias = body.biases(time)
    heads = _Heads(
        first_bias, last_bias * scale + shift, body.last, body.linear, body.quadratic, time[:MODULATED, None], scale
    )
    return _Differentiable.apply(_Pass(body, heads, x), time, network.curve, with_grad, *network.parameters())


def _is_written_out(network: nn.Module, x: Tensor) -> TypeGuard[Network]:
    """A user's architecture, and a graph through x, are left to autograd."""
    return isinstance(network, Network) and not (x.requires_grad and torch.is_grad_enabled())


def value(network: nn.Module, s: Tensor, x: Tensor, scale: Tensor | float = 1.0, shift: Tensor | float = 0.0) -> Tensor:
    """As network(s, x, scale, shift)."""
    return _run(network, s, x, scale, shift, False) if _is_written_out(network, x) else network(s, x, scale, shift)


def field(network: nn.Module, s: Tensor, x: Tensor, scale: Tensor | float = 1.0, shift: Tensor | float = 0.0) -> Field:
    """As `plain.field`."""
    if _is_written_out(network, x):
        return Field(*_run(network, s, x, scale, shift, True))
    return plain.field(network, s, x, scale, shift)


def frozen(
    network: nn.Module, s: Tensor, scale: Tensor | float = 1.0, shift: Tensor | float = 0.0
) -> "Frozen | plain.Frozen":
    """As `plain.Frozen`."""
    return Frozen(network, s, scale, shift) if _is_written_out(network, s) else plain.Frozen(network, s, scale, shift)


class Frozen:
    """A network on a grid of times s, with all that depends only on the time worked out once."""

    def __init__(self, network: Network, s: Tensor, scale: Tensor | float = 1.0, shift: Tensor | float = 0.0) -> None:
        self.body = body = _Body(network)
        time = chebyshev(s)
        first_bias, last_bias = body.biases(time)
        scale = scale * network.shape.gain * torch.ones_like(last_bias)
        each = scale.T[..., None]
        linear, quadratic = (
            torch.tensordot(time[:MODULATED].T, forms.unflatten(0, (MODULATED, -1)), 1) * each
            for forms in (body.linear, body.quadratic)
        )
        biases = (bias.T.contiguous()[..., None] for bias in (first_bias, last_bias * scale + shift))
        self.heads = [_Heads(*parts) for parts in zip(*biases, body.last * each, linear, quadratic, strict=True)]

    def value(self, node: int, x: Tensor) -> Tensor:
        return _Pass(self.body, self.heads[node], x).value

    def field(self, node: int, x: Tensor) -> Field:
        evaluation = _Pass(self.body, self.heads[node], x)
        return Field(evaluation.value, evaluation.grad())
