"""A module's settings and weights as plain values, so that two modules, or one at two times, can be compared."""

from collections.abc import Iterator

from torch import Tensor, nn


def module_state(module: nn.Module) -> list[object]:
    return [(type(part), own_state(part)) for part in module.modules()]


def own_state(module: nn.Module) -> dict[str, object]:
    """Without that of its children."""
    return {name: plain_value(value) for name, value in _own_values(module)}


def own_tensors(module: nn.Module) -> Iterator[Tensor]:
    return (value for _, value in _own_values(module) if isinstance(value, Tensor))


def plain_value(value: object) -> object:
    """A tensor is read, which waits for a GPU: torch's count of its changes misses those made through ``.data``."""
    if isinstance(value, Tensor):
        return None if value.is_meta else value.tolist()
    return value


def _own_values(module: nn.Module) -> Iterator[tuple[str, object]]:
    yield from module.named_parameters(recurse=False)
    yield from module.named_buffers(recurse=False)
    for name, value in vars(module).items():
        if isinstance(value, Tensor | float | int | complex | str) and name != "training":
            yield name, value
