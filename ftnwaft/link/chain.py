"""An ordered list of named steps. ``Transmitter.chain`` writes out the one from symbols to the antenna."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Step(NamedTuple):
    name: str
    run: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Chain:
    steps: tuple[Step, ...]

    def __call__(self, signal: Tensor) -> Tensor:
        for step in self.steps:
            signal = step.run(signal)
        return signal

    def before(self, name: str) -> "Chain":
        return Chain(self.steps[: self._place(name)])

    def starting_at(self, name: str) -> "Chain":
        return Chain(self.steps[self._place(name) :])

    def after(self, name: str) -> "Chain":
        return Chain(self.steps[self._place(name) + 1 :])

    def replacing(self, name: str, run: Callable[[Tensor], Tensor]) -> "Chain":
        return Chain((*self.before(name).steps, Step(name, run), *self.after(name).steps))

    def without(self, name: str) -> "Chain":
        return Chain(tuple(step for step in self.steps if step.name != name))

    def _place(self, name: str) -> int:
        return [step.name for step in self.steps].index(name)
