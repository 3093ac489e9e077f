"""Amplifier tables, captures, recordings and frames that are easily taken for something else."""

import json
import struct

import numpy as np
import pytest
import sigmf
import torch

import ftnwaft as fw
from ftnwaft.formats.iq.reader import open_iq
from ftnwaft.formats.measured.amplifier_table import read_amplifier_table
from ftnwaft.formats.stored.recordings import write_recording
from ftnwaft.receivers.mismatch import explain_mismatch
from tests.helpers import detect, plain_link, seeded

PLAIN = {"Pin (dB)": [-20, -10, -4, 0], "Pout (dB)": [-14, -4.5, -1, 0]}


def table(folder, columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    (folder / "pa.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    return read_amplifier_table(folder / "pa.csv")


GAINS = {"Pin (dB)": PLAIN["Pin (dB)"], "Gain (dB)": [6, 5.5, 3, 0]}
OTHERS = [
    "Output IM3 (dBm)",
    "OIP3 output (dBm)",
    "S11 phase (deg)",
    "Pout 2f0 (dBm)",
    "Gain slope (dB/dB)",
    "IBO (dB)",
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "columns",
    [
        {"Input back-off (dB)": [20, 10, 4, 0], "Output back-off (dB)": [14, 4.5, 1, 0]},
        {"IBO": [0, 4, 10, 20], "OBO": [0, 1, 4.5, 14]},
        dict(zip(("IBO (dB)", "OBO (dB)"), PLAIN.values(), strict=True)),
        dict(zip(("Pi_dB", "Po_dB"), PLAIN.values(), strict=True)),
        *(GAINS | {name: [-57, -33, -9, 3]} for name in OTHERS),
    ],
    ids=" ".join,
)
def test_a_table_gives_the_same_curve(tmp_path, columns):
    found, expected = table(tmp_path, columns), table(tmp_path, PLAIN)
    del found["saturation"], expected["saturation"]
    np.testing.assert_allclose(list(found.values()), list(expected.values()), rtol=1e-8)


def test_degrees_a_decibel_are_integrated(tmp_path):
    slopes = [0.1 * (level + 20) for level in PLAIN["Pin (dB)"]]
    phases = table(tmp_path, PLAIN | {"AM/PM (°/dB)": slopes})["phase_deg_table"]
    assert phases == pytest.approx([0.05 * (level + 20) ** 2 for level in PLAIN["Pin (dB)"]])


def test_a_table_whose_numbers_belie_its_names_is_doubted(tmp_path):
    with pytest.warns(match="disagree"):
        table(tmp_path, GAINS | {"Output third tone (dBm)": [-57, -33, -9, 3]})
    with pytest.warns(match="gain rises by 6.0 dB"):
        table(tmp_path, dict(zip(reversed(PLAIN), PLAIN.values(), strict=True)))


def capture(length, width):
    random = np.random.default_rng(1)
    sent = np.fft.ifft(random.normal(size=2 * length).view(complex) * (abs(np.fft.fftfreq(length)) < width / 2))
    sent /= sent.std()
    seen = sent / (1 + abs(sent) ** 4 / 64) ** 0.25 + 1e-3 * random.normal(size=2 * length).view(complex)
    return sent, np.roll(seen, 3)


def test_exchanged_captures_are_noticed(recwarn):
    sent, seen = capture(6000, 0.2)
    fw.fit_amplifier(sent, seen, memory=2)
    assert not recwarn
    with pytest.warns(match="expands.*exchanged"):
        fw.fit_amplifier(seen, sent, memory=2)


@pytest.mark.parametrize(("length", "width", "offset"), [(7000, 0.03, 0.32), (2500, 0.04, -0.011)])
def test_a_short_narrow_capture_is_rid_of_its_carrier_offset(length, width, offset):
    sent, seen = capture(length, width)
    seen = np.fft.ifft(np.fft.fft(seen) * np.exp(3j * np.pi * np.fft.fftfreq(length)))  # between two samples
    turned = fw.fit_amplifier(sent, seen * np.exp(2j * np.pi * offset * np.arange(length)), memory=2)
    assert turned.nmse_db < fw.fit_amplifier(sent, seen, memory=2).nmse_db + 2
    assert f"{offset:+.3g} cycles" in turned.notes[0]


SAMPLES = (0.2 * capture(4096, 0.2)[0]).astype("<c8")


@pytest.mark.parametrize(("format", "stored", "unit"), [("cs16", ">i2", 2**15), ("cf32", ">f4", 1)])
def test_the_other_byte_order_is_named_and_read(tmp_path, format, stored, unit):
    file = tmp_path / f"a.{format}"
    (unit * SAMPLES.view("<f4")).astype(stored).tofile(file)
    assert f"big-endian byte order: try --format {format}_be" in open_iq(file).format_hint()
    np.testing.assert_allclose(fw.read_iq(file, f"{format}_be"), SAMPLES, atol=1e-4)


PACKETS = b"".join(struct.pack(">HHI", 0x1000 | count % 16, 34, 7) + bytes(range(128)) for count in range(14, 24))


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"\x09\x07\x02\x00\x04strt" + bytes(9) + b"\x09\x07\x02\x00\x07rx_rate", "GNU Radio"),
        (b"{TYPE: SMU-WV,0}", "Rohde"),
        (PACKETS, "VITA 49"),
    ],
    ids=["gnuradio", "wv", "vita"],
)
def test_a_container_is_named(tmp_path, start, name):
    (tmp_path / "a.bin").write_bytes(start + SAMPLES.tobytes())
    for format in (None, "cf32"):
        with pytest.raises(fw.InputError, match=name):
            fw.read_iq(tmp_path / "a.bin", format)


def rewritten(path, **fields):
    content = json.loads(path.read_text())
    content["global"] = {key: value for key, value in (content["global"] | fields).items() if value is not None}
    path.write_text(json.dumps(content))


def test_unsigned_samples_come_back_without_an_offset(tmp_path):
    file = tmp_path / "a.sigmf-meta"
    write_recording(file, [SAMPLES], {}, None, None, "cu8")
    for samples in (fw.read_iq(file), fw.read_iq(file, "cu8"), sigmf.fromfile(str(file)).read_samples()):
        assert abs((samples - SAMPLES).mean()) < 0.1 / 128
    write_recording(tmp_path / "b.cu8", [SAMPLES], {}, None, None)  # about 127.5, as version 1.0 of the extension
    (tmp_path / "b.cu8").replace(file.with_suffix(".sigmf-data"))
    rewritten(file, **{"ftnwaft:unsigned_zero": None, "core:sha512": None})
    assert abs((fw.read_iq(file) - SAMPLES).mean()) < 0.1 / 128


def test_sigmf_endings_in_capitals_and_a_required_extension(tmp_path):
    write_recording(tmp_path / "B.sigmf-meta", [SAMPLES], {}, None, None)
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    for name in ("B.SIGMF-META", "B.SIGMF-DATA", "B"):
        np.testing.assert_equal(fw.read_iq(tmp_path / name), SAMPLES)
    rewritten(tmp_path / "B.SIGMF-META", **{"core:extensions": [{"name": "zip", "version": "1", "optional": False}]})
    with pytest.raises(fw.InputError, match="requires the SigMF extension 'zip'"):
        fw.read_iq(tmp_path / "B")


def doubt(link, frames, turn=1):
    told = frames.channel, frames.noise_variance
    return explain_mismatch(link, frames.received * turn, told, detect(fw.Mmse(link), frames))


@pytest.mark.parametrize("degrees", [44, -20])
def test_a_constant_phase_is_named(degrees):
    link = plain_link(fw.PaperChannel(), n=64, modulator=fw.Ocdm(64))
    turn = torch.tensor(1j * np.radians(degrees)).exp()
    assert f"constant phase of {degrees}°" in doubt(link, link.sample(40, 35, seeded()), turn)


def test_frames_that_ep_explains_raise_no_doubt():
    link = plain_link(fw.PaperChannel(4, 3, 2), n=64, qam=16, ibo_db=0, modulator=fw.Afdm(64, 5 / 128))
    assert doubt(link, link.sample(40, 45, seeded())) == ""
