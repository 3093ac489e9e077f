"""Settings that are drawn at random: ``{range: [low, high]}`` or ``{choice: [a, b, …]}`` in the place of a value.

They may stand anywhere in a training case, also within each other. Nothing here needs torch.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ftnwaft.errors import InputError
from ftnwaft.schema.limits import RULES, ListOf, Number, OrNull, Whole, require

_ENDS = ListOf(Number(-1e15, 1e15), shortest=2, longest=2)
_COUNTS = {
    name.split(".")[-1]
    for name, rule in RULES.items()
    if isinstance(rule.rule if isinstance(rule, OrNull) else rule, Whole)
}


def is_draw(value: Any) -> bool:
    return isinstance(value, dict) and ("range" in value or "choice" in value)


def holds_draws(value: Any) -> bool:
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return is_draw(value) or any(map(holds_draws, parts))


def drawn(value: Any, uniform: Callable[[], float], name: str = "") -> Any:
    """``value`` with a result in the place of each draw. A range gives whole numbers to a setting that needs them.

    >>> drawn({"xi": {"range": [0.6, 1]}, "qam": {"choice": [4, 16]}}, lambda: 0.5)
    {'xi': 0.8, 'qam': 16}
    """
    if isinstance(value, list):
        return [drawn(item, uniform, name) for item in value]
    if not isinstance(value, dict):
        return value
    if "choice" in value:
        return drawn(value["choice"][int(uniform() * len(value["choice"]))], uniform, name)
    if "range" in value:
        low, high = value["range"]
        return low + int(uniform() * (high - low + 1)) if name in _COUNTS else low + uniform() * (high - low)
    return {key: drawn(item, uniform, key) for key, item in value.items()}


def extremes(name: str, value: Any) -> Iterator[Any]:
    """Results that between them hold every choice, and both ends of every range. It refuses a malformed draw.

    >>> list(extremes("case", {"xi": {"range": [0.6, 1]}, "qam": {"choice": [4, 16, 64]}}))
    [{'xi': 0.6, 'qam': 4}, {'xi': 1, 'qam': 16}, {'xi': 1, 'qam': 64}]
    """
    if not holds_draws(value):
        yield value
    elif is_draw(value):
        for result in _alternatives(name, value):
            yield from extremes(name, result)
    elif isinstance(value, list):
        yield from _side_by_side([list(extremes(name, item)) for item in value])
    else:
        results = _side_by_side([list(extremes(f"{name}.{key}", item)) for key, item in value.items()])
        yield from (dict(zip(value, result, strict=True)) for result in results)


def each_alternative(counts: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Of choices with so many alternatives: the first of all, and then each other one alone.

    >>> list(each_alternative([2, 3]))
    [(0, 0), (1, 0), (0, 1), (0, 2)]
    """
    yield (0,) * len(counts)
    for place, count in enumerate(counts):
        for other in range(1, count):
            yield tuple(other if at == place else 0 for at in range(len(counts)))


def _alternatives(name: str, draw: dict[str, Any]) -> list[Any]:
    listed = draw.get("range", draw.get("choice"))
    if len(draw) > 1 or not isinstance(listed, list) or not listed:
        raise InputError(f"{name}={draw} is not allowed: use {{range:[LOW,HIGH]}} or {{choice:[A,B,…]}}.")
    if "range" in draw and require(f"{name}.range", listed, _ENDS)[0] > listed[1]:
        raise InputError(f"{name}.range={listed} is not allowed: give the lower end first.")
    return listed


def _side_by_side(columns: list[list[Any]]) -> Iterator[list[Any]]:
    for row in range(max(map(len, columns))):
        yield [column[min(row, len(column) - 1)] for column in columns]
