"""A second device, for machines with only a CPU. It borrows the name `meta`, but its tensors hold numbers."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

FAKE = torch.device("meta")
_INDEXING = torch.ops.aten.index.Tensor, torch.ops.aten.index_put_.default


class _Remote(torch.Tensor):
    def __new__(cls, inner):
        tensor = cls._make_wrapper_subclass(cls, inner.shape, strides=inner.stride(), dtype=inner.dtype, device=FAKE)
        tensor.inner = inner
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise AssertionError("the tensor has outlived its FakeDevice")


class FakeDevice(TorchDispatchMode):
    """Like a GPU, it refuses to mix its tensors with the CPU's, but for indices. Like MPS, it may have no float64."""

    def __init__(self, float64=True):
        super().__init__()
        self.float64, self.reads, self.uploads = float64, 0, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        operands = (args[0], *args[2:]) if operation in _INDEXING and isinstance(args[0], _Remote) else args
        tensors = [each for each in tree_leaves((operands, kwargs)) if isinstance(each, torch.Tensor)]
        remote = any(isinstance(each, _Remote) for each in tensors)
        if remote and any(each.ndim and not isinstance(each, _Remote) for each in tensors):
            raise RuntimeError("Expected all tensors to be on the same device, but found two devices, meta and cpu!")
        self.reads += remote and operation is torch.ops.aten._local_scalar_dense.default
        if kwargs.get("device") is not None:
            if operation is torch.ops.aten._to_copy.default:
                self.reads += remote and kwargs["device"] != FAKE
                self.uploads += not remote and kwargs["device"] == FAKE
            remote, kwargs["device"] = kwargs["device"] == FAKE, torch.device("cpu")
        inner_args, inner_kwargs = tree_map_only(_Remote, lambda each: each.inner, (args, kwargs))
        result = operation(*inner_args, **inner_kwargs)
        if remote and torch.Tag.inplace_view in operation.tags:  # the wrapper's shape has to follow
            return return_and_correct_aliasing(operation, args, kwargs, args[0])
        return tree_map_only(torch.Tensor, self._remote, result) if remote else result

    def _remote(self, tensor):
        if tensor.dtype == torch.float64 and not self.float64:
            raise TypeError("Cannot convert a Tensor to float64 dtype as this device doesn't support float64.")
        return _Remote(torch.zeros(tensor.shape, dtype=tensor.dtype) if tensor._is_zerotensor() else tensor)
