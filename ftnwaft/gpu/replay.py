"""Calls that are recorded once as a CUDA graph, and then replayed without Python's cost for each operation."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from ftnwaft.gpu.waits import needs_the_host, tensors_in

T = TypeVar("T")
_WARM_UPS = 2  # no table may be made while recording, and the first call can empty a full cache halfway


def is_repeatable(module: nn.Module) -> bool:
    """Whether it does the same in every call. A user's class or hook may not, and a replay would hide that."""
    return all(
        type(part).__module__.startswith(("ftnwaft.", "torch.nn."))
        and not (part._forward_hooks or part._forward_pre_hooks)
        for part in module.modules()
    )


class Replays:
    """The graphs of one run. They share their working memory, since they never run at once."""

    def __init__(self) -> None:
        self._graphs: dict[Hashable, _Graph | None] = {}
        self._pool: Any = None
        self._stream: torch.cuda.Stream | None = None

    def __call__(self, key: Hashable, function: Callable[..., T], *inputs: Any) -> T:
        """``function(*inputs)``, without gradients to the inputs. One that needs the host is simply called.

        Functions of one ``key`` must do the same. They may depend on other tensors only if those change in place.
        """
        leaves = list(_leaves(inputs))
        key = key, *((one.shape, one.dtype) if isinstance(one, Tensor) else one for one in leaves)
        tensors = [one for one in leaves if isinstance(one, Tensor)]
        with torch.cuda.device_of(tensors[0]):
            if key not in self._graphs:
                self._graphs[key] = self._recorded(function, inputs)
            graph = self._graphs[key]
            result: T = graph.replay(tensors) if graph else function(*inputs)
        return result

    def _recorded(self, function: Callable[..., Any], inputs: tuple[Any, ...]) -> "_Graph | None":
        self._stream = self._stream or torch.cuda.Stream()
        graph = _Graph(inputs)
        self._stream.wait_stream(torch.cuda.current_stream())
        try:
            with torch.cuda.stream(self._stream):
                graph.record(function, self._pool)
        except _NeedsTheHost:
            return None
        finally:
            torch.cuda.current_stream().wait_stream(self._stream)
        self._pool = graph.graph.pool()
        return graph


class _Graph:
    def __init__(self, inputs: tuple[Any, ...]) -> None:
        self.inputs = _mapped(lambda one: one.detach().clone(), inputs)
        self.places = [one for one in _leaves(self.inputs) if isinstance(one, Tensor)]
        self.graph = torch.cuda.CUDAGraph()
        self.guard = _Guard()

    def record(self, function: Callable[..., Any], pool: Any) -> None:
        """Each call gets new objects around the inputs, since those keep tables of their values."""
        for _ in range(_WARM_UPS):
            function(*_mapped(Tensor.detach, self.inputs))
        self.graph.capture_begin(pool, capture_error_mode="thread_local")
        try:
            with self.guard:
                self.outputs = function(*_mapped(Tensor.detach, self.inputs))
        finally:
            self.graph.capture_end()

    def replay(self, tensors: list[Tensor]) -> Any:
        for place, tensor in zip(self.places, tensors, strict=True):
            place.copy_(tensor.detach())
        self.graph.replay()
        return _mapped(Tensor.clone, self.outputs)


class _NeedsTheHost(Exception):
    pass


class _Guard(TorchDispatchMode):
    """Stops a recording ahead of an operation that a graph cannot hold.

    It also keeps the tables that the graph reads, which their caches may drop.
    """

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.tables: dict[int, Tensor] = {}
        self._made: set[int] = set()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tensors = tensors_in((args, kwargs))
        if needs_the_host(operation.overloadpacket.__name__, tensors, kwargs or {}):
            raise _NeedsTheHost(operation)
        self.tables |= {_address(one): one for one in tensors if one.is_cuda and _address(one) not in self._made}
        result = operation(*args, **(kwargs or {}))
        self._made.update(_address(one) for one in tensors_in(result) if one.is_cuda)
        return result


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _leaves(value: Any) -> Iterator[Any]:
    for leaf in tree_leaves(value):
        yield from _leaves([getattr(leaf, field.name) for field in fields(leaf)]) if is_dataclass(leaf) else [leaf]


def _mapped(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """``value`` with each tensor changed, in dataclasses too."""

    def one(leaf: Any) -> Any:
        if is_dataclass(leaf) and not isinstance(leaf, type):
            return replace(leaf, **{field.name: _mapped(change, getattr(leaf, field.name)) for field in fields(leaf)})
        return change(leaf) if isinstance(leaf, Tensor) else leaf

    return tree_map(one, value)
