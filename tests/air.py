"""What happens to a burst between two radios. It shares no code with the product."""

import json

import numpy as np

SAMPLES_A_SYMBOL = 4


def over_the_air(sent, snr_db=25, offset=0.01, clock_ppm=0, seed=0):
    rng = np.random.default_rng(seed)
    amplified = np.pad(sent / (1 + np.abs(sent) ** 4) ** 0.25, (7001, 5000))
    time = np.arange(len(amplified))
    arrived = np.zeros(len(amplified), complex)
    for gain, delay, cycles_a_frame in ((1.0, 1.37, 0.7), (0.6j, 10.81, -0.5)):
        delayed = resampled(amplified, time * (1 + clock_ppm * 1e-6) - delay)
        arrived += gain * delayed * np.exp(2j * np.pi * cycles_a_frame * time / (512 * SAMPLES_A_SYMBOL))
    # The SNR is that of the samples as recorded, over the whole sampled band.
    deviation = np.sqrt(np.mean(np.abs(arrived[7001:-5000]) ** 2) / 10 ** (snr_db / 10) / 2)
    noisy = arrived + deviation * rng.standard_normal((len(time), 2)) @ [1, 1j]
    return 0.07 * np.exp(2j * np.pi * (rng.random() + offset * time / SAMPLES_A_SYMBOL)) * noisy


def resampled(signal, instants, reach=8):
    nearest, padded = np.floor(instants).astype(int), np.pad(signal, 4096)
    total = np.zeros(len(instants), complex)
    for step in range(1 - reach, reach + 1):
        distance = instants - nearest - step
        total += padded[nearest + step + 4096] * np.sinc(distance) * np.cos(np.pi * distance / (2 * reach)) ** 2
    return total


def turned(samples, cycles_a_sample):
    return samples * np.exp(2j * np.pi * cycles_a_sample * np.arange(len(samples)))


def noise(count, db=0, width=1, seed=0):
    """Of that power, in a band of ``width`` cycles a sample around 0."""
    spectrum = np.random.default_rng(seed).standard_normal((count, 2)) @ [1, 1j]
    samples = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(count)) <= width / 2))
    return samples / samples.std() * 10 ** (db / 20)


def by_cable(sent, snr_db=25):
    """At a power of 1, from sample 5,000 on."""
    samples = np.pad(sent / sent.std(), (5000, 3000))
    return samples + noise(len(samples), -snr_db, seed=1)


def at_rate(samples, ratio):
    """As an ideal converter that runs ``ratio`` times as fast would record them."""
    spectrum, changed = np.fft.fft(samples), np.zeros(round(len(samples) * ratio), complex)
    half = min(len(samples), len(changed)) // 2
    changed[:half], changed[-half:] = spectrum[:half], spectrum[-half:]
    return np.fft.ifft(changed) * ratio


def record_16_bit(stem, samples, **metadata):
    """A SigMF pair, as a radio's own software would write it."""
    np.round(32767 * np.stack([samples.real, samples.imag], -1)).astype("<i2").tofile(f"{stem}.sigmf-data")
    header = {"core:datatype": "ci16_le", "core:version": "1.2.0", **metadata}
    path = stem.with_suffix(".sigmf-meta")
    path.write_text(json.dumps({"global": header, "captures": [{"core:sample_start": 0}], "annotations": []}))
    return path
