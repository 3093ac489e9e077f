"""An amplifier given by its AM/AM and AM/PM curves."""

import math
import warnings
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ftnwaft.errors import InputError
from ftnwaft.limits import checked
from ftnwaft.link.amplifiers.base import MemorylessAmplifier
from ftnwaft.tensors import phasor

_NOTABLE_SHIFT_DB = 3


class TableAmplifier(MemorylessAmplifier):
    """Output amplitude and phase, straight between the rows of a table and constant past its last one.

    Back-off refers to the first input at which the output is largest.

    Args:
        input_amplitude: Two or more rising amplitudes, 0 to 1e6, in any linear unit.
        output_amplitude: The output at each, 0 to 1e6, in the same unit.
        phase_deg_table: The phase shift at each in degrees, −3600 to 3600. It may wrap around.
        normalise: True scales the table to saturate at an input of 1 with a small-signal gain of 1, as the SNR
            assumes. False keeps its units. None does too, and warns if they move the SNR by more than 3 dB.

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
    ) -> None:
        inputs = checked("amplifier.input_amplitude", list(input_amplitude))
        outputs = checked("amplifier.output_amplitude", list(output_amplitude))
        phases = checked("amplifier.phase_deg_table", list(phase_deg_table))
        if not len(inputs) == len(outputs) == len(phases) or any(a >= b for a, b in pairwise(inputs)):
            raise InputError("amplifier.input_amplitude must rise, and the table's three lists be equally long.")
        if max(outputs) == 0 or (inputs[0] == 0 and outputs[0] != 0):
            raise InputError("amplifier.output_amplitude must be 0 at an input of 0, and above 0 somewhere.")
        saturation = inputs[outputs.index(max(outputs))]
        linear_output = saturation * next(out / level for level, out in zip(inputs, outputs, strict=True) if out)
        shift_db = 20 * math.log10(linear_output)
        if checked("amplifier.normalise", normalise):
            inputs = [level / saturation for level in inputs]
            outputs = [out / linear_output for out in outputs]
            saturation = 1.0
        elif normalise is None and abs(shift_db) > _NOTABLE_SHIFT_DB:
            warnings.warn(
                f"The amplifier table's units move the SNR by {shift_db:+.1f} dB, unless it refers to the received "
                "power. amplifier.normalise=true scales the table to a gain and a saturation of 1; false keeps it.",
                stacklevel=1,
            )
        super().__init__(saturation)
        self.largest_input = float(inputs[-1])
        phases = np.unwrap(phases, period=360).tolist()
        rows = list(zip(inputs, outputs, phases, strict=True))
        origin = [(0.0, 0.0, phases[0])] if inputs[0] > 0 else []
        self.register_buffer("table", torch.tensor(origin + rows, dtype=torch.float64).T.contiguous())

    def measured_range(self) -> float:
        return self.largest_input

    def gain(self, input_power: Tensor) -> Tensor:
        amplitude = (input_power + 1e-20).sqrt()
        inputs, outputs, phases = self.table.to(amplitude)
        row = torch.bucketize(amplitude.detach(), inputs).clamp(1, len(inputs) - 1)
        along = ((amplitude - inputs[row - 1]) / (inputs[row] - inputs[row - 1])).clamp_max(1)
        output, phase = (column[row - 1].lerp(column[row], along) for column in (outputs, phases))
        gain: Tensor = output / amplitude * phasor(phase / 360)
        return gain
