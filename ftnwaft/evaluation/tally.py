"""Running sums over the frames of one point. Their size does not grow with the number of frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ftnwaft.evaluation.intervals import Interval, rate_interval, ratio_interval

WORST_KEPT = 16
_HANDFUL = 10
_ARRAYS = ("bit_errors", "frame_errors", "totals", "products", "largest", "retried")


class Tally:
    """The errors of several receivers on the same frames, and the estimates that follow from them.

    Args:
        names: Of the receivers.
        bits_per_frame: 1 or more.
        largest_weight: The most that importance sampling weights a frame by, 1 or more.
        rare_failures: By receiver, the BER (0 to 0.5) of a rare failed frame that its upper limit allows for.
    """

    def __init__(
        self,
        names: Sequence[str],
        bits_per_frame: int,
        largest_weight: float = 1.0,
        rare_failures: Mapping[str, float] | None = None,
    ) -> None:
        self.names = list(names)
        self.bits_per_frame = bits_per_frame
        self.largest_weight = largest_weight
        self.rare_failures = dict(rare_failures or {})
        self.frames = 0
        self.stopped = ""
        count = len(self.names)
        self.bit_errors = np.zeros(count)
        self.frame_errors = np.zeros(count)
        self.retried = np.zeros(count)  # frames that were detected again from another channel estimate
        # A frame has two values for each receiver: its weighted BER, and its weight if it has any error.
        self.totals = np.zeros(2 * count)
        self.largest = np.zeros(2 * count)
        self.products = np.zeros((2 * count, 2 * count))
        self._worst: list[list[list[float]]] = [[] for _ in self.names]

    def add(self, errors: NDArray[np.float64], weights: NDArray[np.float64], retried: ArrayLike = 0) -> None:
        """Count the next frames.

        Args:
            errors: Their wrong bits `[receivers, B]`, 0 or more.
            weights: Their weights `[B]`: 1 unless importance sampled.
            retried: How many of them each receiver detected again.
        """
        self.retried = self.retried + np.asarray(retried)
        failed = errors >= 0.5  # the genie's errors are expectations
        values = np.concatenate([errors / self.bits_per_frame, failed.astype(np.float64)]) * weights
        self.bit_errors += errors.sum(1)
        self.frame_errors += failed.sum(1)
        self.totals += values.sum(1)
        self.products += np.einsum("af,bf->ab", values, values)
        self.largest = np.maximum(self.largest, values.max(1))
        for worst, wrong, share in zip(self._worst, errors, values, strict=False):
            places = np.argsort(-share, kind="stable")[:WORST_KEPT]
            worst += [[-float(share[i]), self.frames + int(i)] for i in places if wrong[i] >= 0.5]
            worst[:] = sorted(worst)[:WORST_KEPT]
        self.frames += len(weights)

    def ber(self, name: str) -> Interval:
        """The bit error rate. With no errors its value is NaN, and only the upper limit is known."""
        return self._rate(self.names.index(name), worst_case=0.5, rare=self.rare_failures.get(name, 0.0))

    def frame_error_rate(self, name: str) -> Interval:
        """The share of frames with a wrong bit."""
        return self._rate(len(self.names) + self.names.index(name), worst_case=1.0)

    def ratio(self, name: str, versus: str) -> Interval:
        """One receiver's BER over another's. Pairing makes it far tighter than the two BERs.

        Args:
            versus: The name of the receiver to divide by.
        """
        a, b = self.names.index(name), self.names.index(versus)
        totals = self.totals.tolist()
        products = self.products.tolist()
        return ratio_interval((totals[a], totals[b]), (products[a][a], products[b][b]), products[a][b])

    def effective_bad_frames(self, name: str) -> float:
        """How many equally bad frames would carry the errors seen: (Σy)²/Σy²."""
        return self._effective_count(self.names.index(name))

    def worst_frames(self, name: str) -> list[int]:
        """Indices of the frames that add most to the BER, worst first."""
        return [int(index) for _, index in self._worst[self.names.index(name)]]

    def state(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in _ARRAYS}
        return {"frames": self.frames, "stopped": self.stopped, "worst": self._worst, **arrays}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from earlier counts.

        Args:
            state: What `state()` returned.
        """
        self.frames = int(state["frames"])
        self.stopped = str(state["stopped"])
        self._worst = state["worst"]
        for name in _ARRAYS:
            setattr(self, name, np.array(state[name], dtype=float).reshape(getattr(self, name).shape))

    def _effective_count(self, column: int) -> float:
        squares = self.products[column, column]
        return float(self.totals[column] ** 2 / squares) if squares > 0 else 0.0

    def _rate(self, column: int, worst_case: float, rare: float = 0.0) -> Interval:
        total = float(self.totals[column])
        squares = float(self.products[column, column])
        if max(self.frame_errors[column % len(self.names)], self._effective_count(column)) < _HANDFUL:
            # So few frames say nothing of how bad one can be: allow for one that is pure guessing.
            return rate_interval(total, squares, worst_case * self.largest_weight, self.frames)
        variance = max(0.0, squares - total**2 / self.frames) * self.frames / (self.frames - 1)
        unseen = max(float(self.largest[column]), rare * self.largest_weight)
        interval = rate_interval(total, variance, unseen, self.frames)
        # The mirror image of the unseen bad frame: an unseen run of good ones.
        return interval._replace(low=min(interval.low, interval.value * 0.025 ** (1 / self.frames)))
