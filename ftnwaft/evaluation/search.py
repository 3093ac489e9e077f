"""Finds the settings with which one system delivers most, within a number of frames.

Every trial is the whole coded link with all its passes, so no stand-in for the goodput can favour one receiver.
Settings are compared on the same channels and at the same load: the goodput that they have if no frame is lost.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice, product
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ftnwaft.schema.draws import each_alternative

_CLIMBING_SHARE = 0.7  # of the frames; the rest decide among the best, which a first look cannot tell apart
_TELLING_LOSS = 0.2  # settings differ only in the frames that they lose, so they are compared where as many are lost
_WITHIN_REACH = 0.88  # of the best goodput: a QAM order this close may still win with a clipping level of its own
_FIRST_STRIDE = 4
_STRIDE = 2
_PAST_THE_HIGHEST_RATE = 8  # steps of the load
_MOST_COMBINATIONS = 64  # of choices, to find a first one that meets the limits; their number grows as a power
_NOT_LOOKED_AT = (-1.0, 0.0)


class Candidate(NamedTuple):
    """Places in the lists of values."""

    choices: tuple[int, ...]
    level: int
    extra_ibo: int
    qam: int
    load: int

    @property
    def design(self) -> tuple[object, ...]:
        """All but the load."""
        return self[:-1]


class Trials(Protocol):
    choice_counts: list[int]

    def nearest(self, candidate: Candidate) -> Candidate | None:
        """With a load that its code rates reach, and peaks high enough for the limits. None if there is none."""

    def peak_goodput(self, candidate: Candidate) -> float: ...

    def bit_error_rates(self, candidate: Candidate, frames: range) -> NDArray[np.float64]:
        """Of each of these frames."""


class Search:
    def __init__(self, trials: Trials, frames: int, trial_frames: int) -> None:
        self.trials = trials
        self.frames = frames
        self.trial_frames = max(1, min(trial_frames, frames // 8))
        self.tried: dict[Candidate, NDArray[np.float64]] = {}
        self.spent = 0

    def best(self, start: Candidate) -> Candidate | None:
        """None if no setting meets the limits."""
        if (first := self._first_feasible(start)) is None:
            return None
        leaders = self._best_orders(self._climb(self._delivering(first), "load", _FIRST_STRIDE))
        earlier: list[list[Candidate]] = []
        while leaders not in earlier:
            earlier.append(leaders)
            leaders = self._improved(leaders)
        winner = self._race(self._finalists(leaders), (self.frames - self.spent) // 2)[0]
        loads = self._feasible(winner._replace(load=winner.load + change) for change in (0, -1, 1))
        return self._race(loads, self.frames - self.spent)[0]

    def goodput(self, candidate: Candidate, frames: int | None = None) -> float:
        return self.trials.peak_goodput(candidate) * float(np.mean(self.tried[candidate][:frames] == 0))

    def _first_feasible(self, start: Candidate) -> Candidate | None:
        """A lower QAM order has a milder limit on the EVM, and a higher one may be needed to fill a codeword."""
        counts = self.trials.choice_counts
        combinations = islice(product(*map(range, counts)), _MOST_COMBINATIONS)
        all_choices = list(dict.fromkeys([*combinations, *each_alternative(counts)]))
        orders = (start.qam + change for change in (0, -1, -2, -3, 1, 2, 3))
        starts = (start._replace(choices=choices, qam=qam) for qam in orders for choices in all_choices)
        return next(filter(None, map(self.trials.nearest, starts)), None)

    def _delivering(self, found: Candidate) -> Candidate:
        """Eased until some frame arrives. Until then nothing shows the way: the BER of lost frames dips and rises."""
        while self._first_look(found)[0] == 0:
            lighter = found._replace(load=found.load - 2 * _FIRST_STRIDE)
            easier = self._feasible([lighter._replace(qam=found.qam - 1), lighter])
            if not easier or easier[0] == found:
                break
            found = easier[0]
        return found

    def _best_orders(self, found: Candidate) -> list[Candidate]:
        """One or two QAM orders, each at its best load. They want different levels, so each is tuned on its own."""
        best = self._climb(found, "load", _STRIDE)
        strained = self._strained(best)
        neighbours = self._feasible(strained._replace(qam=best.qam + change) for change in (-1, 1))
        rivals = [self._at_best_load(one, best.load) for one in self._in_order(neighbours)[:1]]
        leader, *rivals = self._in_order([best, *rivals])
        if leader != best:  # the order beyond it may be better still
            return self._best_orders(leader)
        return [best, *(one for one in rivals if self._first_look(one)[0] > _WITHIN_REACH * self._first_look(best)[0])]

    def _improved(self, leaders: list[Candidate]) -> list[Candidate]:
        """One round over all settings, those that usually matter most first."""
        best, *rivals = leaders
        for place in range(len(best.choices)):
            best = self._under_strain(best, partial(self._best_choice, place=place))
        rivals = self._feasible(one._replace(choices=best.choices) for one in rivals)
        best, *rivals = self._in_order(
            [self._under_strain(one, partial(self._climb, axis="level")) for one in (best, *rivals)]
        )
        return [self._under_strain(best, partial(self._climb, axis="extra_ibo")), *rivals]

    def _under_strain(self, found: Candidate, improve: Callable[[Candidate], Candidate]) -> Candidate:
        """Improve it where differences show, and then find its best load again."""
        strained = self._strained(found)
        better = improve(strained)
        return found if better == strained else self._in_order([self._at_best_load(better, found.load), found])[0]

    def _strained(self, found: Candidate) -> Candidate:
        """At the first load that loses enough frames to compare by."""
        while self._first_look(found) != _NOT_LOOKED_AT and self._loss(found) < _TELLING_LOSS:
            harder = self.trials.nearest(found._replace(load=found.load + _STRIDE))
            if harder is None or harder == found:
                break
            found = harder
        return found

    def _at_best_load(self, found: Candidate, likely_load: int) -> Candidate:
        starts = self._feasible([found, found._replace(load=likely_load)])
        return self._climb(self._in_order(starts)[0], "load", _STRIDE)

    def _best_choice(self, found: Candidate, place: int) -> Candidate:
        before = found.choices[:place]
        after = found.choices[place + 1 :]
        # Where the code rate is the limit, a choice that packs more symbols must be allowed to show it.
        is_limited = self._is_at_highest_rate(found) and found in self.tried and self._loss(found) < _TELLING_LOSS
        load = found.load + _PAST_THE_HIGHEST_RATE * is_limited
        alternatives = range(self.trials.choice_counts[place])
        others = (found._replace(choices=(*before, one, *after), load=load) for one in alternatives)
        return max([found, *self._feasible(others)], key=self._first_look)

    def _climb(self, found: Candidate, axis: str, stride: int = 1) -> Candidate:
        """To the better neighbour on that axis, for as long as there is one."""
        while True:
            steps = (found._replace(**{axis: getattr(found, axis) + change}) for change in (-stride, stride))
            better = max([found, *self._feasible(steps)], key=self._first_look)
            if better == found:
                return found
            found = better

    def _finalists(self, leaders: list[Candidate]) -> list[Candidate]:
        """The leaders, and the setting that came nearest to the best one on the same load."""
        best = leaders[0]
        own = {one.load: self._first_look(one)[0] for one in self.tried if one.design == best.design}
        shortfalls = {
            one: own[one.load] - self._first_look(one)[0]
            for one in self.tried
            if one.load >= best.load and one.load in own and all(one.design != leader.design for leader in leaders)
        }
        nearest = sorted(shortfalls, key=lambda one: shortfalls[one])[:1]
        return self._feasible([*leaders, *(one._replace(load=best.load) for one in nearest)])

    def _race(self, candidates: list[Candidate], frames: int) -> list[Candidate]:
        """Best first, after spending up to ``frames`` on bringing them all to the same number."""
        done = [len(self.tried.get(one, ())) for one in candidates]
        count = (frames + sum(done)) // len(candidates)
        while sum(max(0, count - own) for own in done) > frames:
            count -= 1
        if count < self.trial_frames:  # not enough for a first look at them all
            return self._race(candidates[:-1], frames) if candidates[1:] else candidates
        return sorted(candidates, key=lambda one: self._merit(one, count), reverse=True)

    def _in_order(self, candidates: list[Candidate]) -> list[Candidate]:
        return sorted(candidates, key=self._first_look, reverse=True)

    def _is_at_highest_rate(self, candidate: Candidate) -> bool:
        return self.trials.nearest(candidate._replace(load=candidate.load + 1)) in (None, candidate)

    def _loss(self, candidate: Candidate) -> float:
        return float(np.mean(self.tried[candidate][: self.trial_frames] > 0))

    def _feasible(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        return list(dict.fromkeys(filter(None, map(self.trials.nearest, candidates))))

    def _first_look(self, candidate: Candidate) -> tuple[float, float]:
        if candidate not in self.tried and self.spent + self.trial_frames > _CLIMBING_SHARE * self.frames:
            return _NOT_LOOKED_AT
        return self._merit(candidate, self.trial_frames)

    def _merit(self, candidate: Candidate, frames: int) -> tuple[float, float]:
        """The goodput. Where that ties, as when all frames are lost, the lower BER wins."""
        known = self.tried.get(candidate, np.empty(0))
        if len(known) < frames:
            self.tried[candidate] = np.append(known, self.trials.bit_error_rates(candidate, range(len(known), frames)))
            self.spent += frames - len(known)
        return self.goodput(candidate, frames), -float(np.mean(self.tried[candidate][:frames]))
