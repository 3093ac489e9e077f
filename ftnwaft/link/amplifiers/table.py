"""An amplifier given by its AM/AM and AM/PM curves."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from statistics import median

import numpy as np
import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.link.amplifiers.base import MemorylessAmplifier
from ftnwaft.numerics.tensors import phasor
from ftnwaft.schema.limits import Number, OrNull, checked, require

_LINEAR_BELOW = 0.5  # of the largest output
_STRAY_DB = 1.0


class TableAmplifier(MemorylessAmplifier):
    """Output amplitude and phase, straight between the rows of a table and constant past its last one.

    Args:
        input_amplitude: Two or more rising amplitudes, 0 to 1e6, in any linear unit.
        output_amplitude: The output at each, 0 to 1e6, in the same unit.
        phase_deg_table: The phase shift at each in degrees, −3600 to 3600. It may wrap around.
        normalise: True scales the table to a small-signal gain of 1, with its largest output at an input of 1.
            False or None keeps its units. The BER is the same.
        saturation: The input amplitude that 0 dB of back-off refers to, above 0 and in the table's unit. None is the
            largest output over the small-signal gain, as in Rapp's model.

    >>> TableAmplifier([0.5, 1.0], [0.5, 0.8], [0.0, 0.0])(torch.tensor([0.75 + 0j, 9 + 0j]))
    tensor([0.6500+0.j, 0.8000+0.j])
    """

    table: Tensor

    def __init__(
        self,
        input_amplitude: Sequence[float],
        output_amplitude: Sequence[float],
        phase_deg_table: Sequence[float],
        normalise: bool | None = None,
        saturation: float | None = None,
    ) -> None:
        inputs = checked("amplifier.input_amplitude", list(input_amplitude))
        outputs = checked("amplifier.output_amplitude", list(output_amplitude))
        phases = checked("amplifier.phase_deg_table", list(phase_deg_table))
        if not len(inputs) == len(outputs) == len(phases) or any(a >= b for a, b in pairwise(inputs)):
            raise InputError("amplifier.input_amplitude must rise, and the table's three lists be equally long.")
        if max(outputs) == 0 or (inputs[0] == 0 and outputs[0] != 0):
            raise InputError("amplifier.output_amplitude must be 0 at an input of 0, and above 0 somewhere.")
        _warn_of_stray_rows(inputs, outputs)
        gain = _small_signal_gain(inputs, outputs)
        require("amplifier.saturation", saturation, OrNull(Number(0, 1e6, above=True)))
        saturation = saturation or max(outputs) / gain
        if checked("amplifier.normalise", normalise):
            unit = inputs[outputs.index(max(outputs))]
            inputs = [level / unit for level in inputs]
            outputs = [out / (gain * unit) for out in outputs]
            saturation = saturation / unit
        super().__init__(saturation)
        self.highest_output = float(max(outputs))
        self.largest_input = float(inputs[-1])
        phases = np.unwrap(phases, period=360).tolist()
        rows = list(zip(inputs, outputs, phases, strict=True))
        origin = [(0.0, 0.0, phases[0])] if inputs[0] > 0 else []
        self.register_buffer("table", torch.tensor(origin + rows, dtype=torch.float64).T.contiguous())

    def measured_range(self) -> float:
        return self.largest_input

    def largest_output(self) -> float:
        return self.highest_output

    def gain(self, input_power: Tensor) -> Tensor:
        amplitude = (input_power + 1e-20).sqrt()
        inputs, outputs, phases = self.table.to(amplitude)
        row = torch.bucketize(amplitude.detach(), inputs).clamp(1, len(inputs) - 1)
        along = ((amplitude - inputs[row - 1]) / (inputs[row] - inputs[row - 1])).clamp_max(1)
        output, phase = (column[row - 1].lerp(column[row], along) for column in (outputs, phases))
        gain: Tensor = output / amplitude * phasor(phase / 360)
        return gain


def _small_signal_gain(inputs: Sequence[float], outputs: Sequence[float]) -> float:
    """The median over the rows well below saturation, of which it takes three if the table can spare them."""
    rising = outputs.index(max(outputs)) + 1
    gains = [out / level for level, out in zip(inputs[:rising], outputs, strict=False) if out]
    linear = sum(0 < out <= _LINEAR_BELOW * max(outputs) for out in outputs[:rising])
    return median(gains[: max(linear, 3 if len(gains) > 3 else 1)])


def _warn_of_stray_rows(inputs: Sequence[float], outputs: Sequence[float]) -> None:
    """A row is stray if its gain lies well above both neighbours', or well below both."""
    rows = [row for row, out in enumerate(outputs) if out]
    if len(rows) < 5:
        return
    gain_db = 20 * np.log10([outputs[row] / inputs[row] for row in rows])
    levels_db = 20 * np.log10([inputs[row] for row in rows])
    slopes = np.diff(gain_db) / np.diff(levels_db)
    # Each end gets a neighbour from going on straight, at the usual slope of the rows beside it.
    first = np.median(gain_db[1:4] - np.median(slopes[1:4]) * (levels_db[1:4] - levels_db[0]))
    last = gain_db[-2] + np.median(slopes[-4:-1]) * (levels_db[-1] - levels_db[-2])
    stray_db = gain_db - np.median([np.append(first, gain_db[:-1]), gain_db, np.append(gain_db[1:], last)], axis=0)
    stray_db[-1] = max(0, gain_db[-1] - max(last, gain_db[-2]))  # there it may fall as fast as it likes
    if abs(stray_db[worst := int(abs(stray_db).argmax())]) > _STRAY_DB:
        warnings.warn(
            f"Row {rows[worst] + 1} of the amplifier's table, counted from its lowest input, has a gain that is "
            f"{stray_db[worst]:+.1f} dB out of step with its neighbours. It is used as it is: check it, or remove it.",
            stacklevel=1,
        )
