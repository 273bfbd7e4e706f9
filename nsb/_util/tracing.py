"""A function of rows as a graph of torch's own operations, for any number of rows.

torch's symbolic tracing would fix that number wherever the code calls len(). So the function is recorded for two
numbers of rows, and each integer in which the records differ is replaced by the linear function that gives both.
"""

import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Node

Rows = Callable[[Tensor, Tensor], tuple[Tensor, ...]]

TRACING = ContextVar("tracing", default=False)  # while it is set, no shortcut may look at the values of the rows


def traced(function: Rows, t: Tensor, x: Tensor) -> GraphModule:
    """From all these rows, and from all but the last. The graph includes any gradient that the function takes.

    Its constants are buffers, and what it makes follows the rows. So it can be moved to another device.
    """
    n = len(x)
    module, fewer = _recorded(function, t, x), _recorded(function, t[:-1], x[:-1])
    graph, pairs = module.graph, list(zip(module.graph.nodes, fewer.graph.nodes, strict=True))
    with graph.inserting_after(pairs[1][0]):
        count = graph.call_method("size", (pairs[1][0], 0))
        device = graph.call_function(getattr, (pairs[1][0], "device"))

    def general(own: Any, other: Any) -> Any:
        if isinstance(own, list | tuple):
            found = [general(*each) for each in zip(own, other, strict=True)]
            return tuple(found) if isinstance(own, tuple) else found
        if type(own) is not int or own == other:
            return own
        slope = own - other
        multiple = graph.call_function(operator.mul, (count, slope))
        return graph.call_function(operator.add, (multiple, own - slope * n))

    for node, other in pairs:
        with graph.inserting_before(node):
            node.args = general(node.args, other.args)
        if "device" in node.kwargs:
            node.update_kwarg("device", device)
    module.recompile()
    return module


def _recorded(function: Rows, t: Tensor, x: Tensor) -> GraphModule:
    """With nothing detached and nothing overwritten, so that it can be differentiated again."""
    from torch.fx.experimental.proxy_tensor import make_fx  # which takes a second

    token = TRACING.set(True)
    try:
        first = make_fx(lambda t, x: tuple(function(t, x)))(t.clone(), x.clone())
    finally:
        TRACING.reset(token)
    module = make_fx(torch.func.functionalize(lambda t, x: first(t, x)))(t.clone(), x.clone())
    node: Node
    for node in list(module.graph.nodes):
        if node.target is torch.ops.aten.detach.default:
            node.replace_all_uses_with(node.all_input_nodes[0])
        elif node.target is torch.ops.aten.fill.Scalar:  # for which vmap has no rule
            node.target = torch.ops.aten.full_like.default
    module.graph.eliminate_dead_code()
    return module
