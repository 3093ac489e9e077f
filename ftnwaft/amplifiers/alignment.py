"""Lining up a captured output with its input."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, optimize

from ftnwaft.errors import InputError

Samples = NDArray[np.complex128]

_LEAST_COHERENCE = 0.5


class Alignment(NamedTuple):
    """The output with its delay and gain removed. Only ``overlap`` of it was really captured."""

    output: Samples
    overlap: slice
    delay: float  # in samples
    gain: complex


def align(reference: Samples, output: Samples) -> Alignment:
    """Find the delay, to a fraction of a sample, and the complex gain that best map ``reference`` to ``output``."""
    length = len(reference)
    size = fft.next_fast_len(2 * length)
    spectrum, frequency = fft.fft(output, size), fft.fftfreq(size)
    cross = spectrum * fft.fft(reference, size).conj()
    whole = (int(np.abs(fft.ifft(cross)).argmax()) + size // 2) % size - size // 2

    def mismatch(fraction: float) -> float:
        return -float(abs(cross @ np.exp(2j * np.pi * frequency * (whole + fraction))))

    delay = whole + float(optimize.minimize_scalar(mismatch, bounds=(-1, 1), options={"xatol": 1e-5}).x)
    shifted = np.asarray(fft.ifft(spectrum * np.exp(2j * np.pi * frequency * delay))[:length], dtype=np.complex128)
    overlap = slice(max(0, -whole), min(length, length - whole))
    sent, seen = reference[overlap], shifted[overlap]
    if not abs(np.vdot(sent, seen)) > _LEAST_COHERENCE * np.linalg.norm(sent) * np.linalg.norm(seen):
        raise InputError(
            "The output does not resemble the input at any delay. Check that both are one capture at one "
            "sample rate, that I and Q are not swapped, and that there is no frequency offset."
        )
    gain = complex(np.vdot(sent, seen) / np.vdot(sent, sent))
    return Alignment(shifted / gain, overlap, delay, gain)
