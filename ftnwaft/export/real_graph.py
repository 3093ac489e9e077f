"""Rewrites an exported program in real arithmetic, since ONNX has no complex numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten


@dataclass
class Pair:
    real: Any
    imag: Any


def _pair(value: Any) -> Pair:
    if isinstance(value, Pair):
        return value
    return Pair(value, torch.zeros_like(value)) if isinstance(value, Tensor) else Pair(value.real, value.imag)


def _bilinear(operation: Callable[[Any, Any], Tensor]) -> Callable[[Any, Any], Pair]:
    def product(a: Any, b: Any) -> Pair:
        a, b = (_pair(one) if isinstance(one, complex) else one for one in (a, b))
        if not isinstance(a, Pair):
            return Pair(operation(a, b.real), operation(a, b.imag))
        if not isinstance(b, Pair):
            return Pair(operation(a.real, b), operation(a.imag, b))
        real = operation(a.real, b.real) - operation(a.imag, b.imag)
        return Pair(real, operation(a.real, b.imag) + operation(a.imag, b.real))

    return product


def _sum(sign: int) -> Callable[..., Pair]:
    def total(a: Any, b: Any, alpha: float = 1) -> Pair:
        a = _pair(a)
        b = _pair(b)
        factor = sign * alpha
        return Pair(*(x + y if factor == 1 else x + factor * y for x, y in ((a.real, b.real), (a.imag, b.imag))))

    return total


def _quotient(a: Any, b: Any) -> Pair:
    if not isinstance(b, Pair):
        return Pair(a.real / b, a.imag / b)
    return _quotient(_bilinear(torch.mul)(a, Pair(b.real, -b.imag)), b.real.square() + b.imag.square())


def _fft(x: Pair, *arguments: Any) -> Pair:
    """ONNX has a DFT of pairs of reals, which torch's exporter makes of exactly this."""
    joined = torch.view_as_complex(torch.stack([x.real, x.imag], -1))
    return Pair(*torch.view_as_real(aten._fft_c2c.default(joined, *arguments)).unbind(-1))


def _converted(x: Any, dtype: torch.dtype | None = None, **_: Any) -> Pair:
    return Pair(*(part.to(dtype.to_real()) if dtype else part for part in vars(_pair(x)).values()))


_RULES: dict[str, Callable[..., Any]] = {
    "add": _sum(1),
    "sub": _sum(-1),
    "mul": _bilinear(torch.mul),
    "mm": _bilinear(torch.mm),
    "bmm": _bilinear(torch.bmm),
    "div": _quotient,
    "lerp": lambda a, b, weight: _sum(1)(a, _bilinear(torch.mul)(weight, _sum(-1)(b, a))),
    "_conj": lambda x: Pair(x.real, -x.imag),
    "_conj_physical": lambda x: Pair(x.real, -x.imag),
    "_fft_c2c": _fft,
    "_to_copy": _converted,
    "_assert_tensor_metadata": lambda *_, **__: None,
    "complex": Pair,
    "view_as_complex": lambda x: Pair(*x.unbind(-1)),
    "view_as_real": lambda x: torch.stack([x.real, x.imag], -1),
}
# These are linear in their complex arguments, and so act on each part alone.
_BY_PART = {
    *("alias", "cat", "clone", "constant_pad_nd", "expand", "flip", "gather", "index", "index_put", "index_select"),
    *("mean", "neg", "permute", "repeat", "select", "slice", "squeeze", "sum", "unsqueeze", "view", "where"),
    "diagonal",
}


class RealProgram(nn.Module):
    """The same function of the same real inputs. What does not depend on them is worked out beforehand."""

    def __init__(self, program: torch.export.ExportedProgram) -> None:
        super().__init__()
        simpler = torch.export.default_decompositions()
        del simpler[aten.lerp.Tensor]
        source = program.run_decompositions(simpler).module(check_guards=False)
        self.nodes = list(source.graph.nodes)
        known = dict[fx.Node, Any]()
        for node in self.nodes:
            if node.op == "get_attr":
                known[node] = fx.Interpreter(source).fetch_attr(node.target).detach()
            elif node.op == "call_function" and all(one in known for one in node.all_input_nodes):
                known[node] = node.target(*fx.map_arg(node.args, known.get), **fx.map_arg(node.kwargs, known.get))
        used = (node for node in known if any(user not in known for user in node.users))
        self.constants = {node: _constant(known[node]) for node in used}
        self.nodes = [node for node in self.nodes if node not in known]

    def forward(self, *inputs: Tensor) -> Any:
        values = dict(self.constants)
        given = iter(inputs)
        for node in self.nodes[:-1]:
            arguments = fx.map_arg((node.args, node.kwargs), values.get)
            values[node] = next(given) if node.op == "placeholder" else _call(node, *arguments)
        return tuple(fx.map_arg(self.nodes[-1].args[0], values.get))


def _constant(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    value = value.resolve_conj().contiguous()
    return Pair(value.real.clone(), value.imag.clone()) if value.is_complex() else value.clone()


def _call(node: Any, arguments: Any, named: Any) -> Any:
    result = node.meta.get("val")
    gives_complex = isinstance(result, Tensor) and result.is_complex()
    if not gives_complex and not any(isinstance(leaf, Pair) for leaf in tree_leaves(arguments)):
        return node.target(*arguments, **named)
    name = node.target.overloadpacket.__name__
    if name in _RULES:
        return _RULES[name](*arguments, **named)
    if name == "full_like":
        return Pair(*[torch.full_like(_pair(arguments[0]).real, part) for part in vars(_pair(arguments[1])).values()])
    if name not in _BY_PART:
        raise NotImplementedError(f"the operation {name} on complex numbers")

    def part_of(which: str) -> Any:
        def pick(leaf: Any) -> Any:
            number = isinstance(leaf, Pair) or (isinstance(leaf, Tensor) and leaf.is_floating_point())
            return getattr(_pair(leaf), which) if number else leaf

        target = aten.reshape.default if name == "view" else node.target  # a part's strides are its own
        return target(*tree_map(pick, arguments), **named)

    return Pair(part_of("real"), part_of("imag"))
