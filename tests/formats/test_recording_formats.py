"""Raw samples, WAV, iq.tar and SigMF, each written here without the code that reads it."""

import hashlib
import io
import json
import struct
import tarfile
import tempfile
import tracemalloc
import wave
import zipfile

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import wavfile

import ftnwaft as fw
from ftnwaft.formats.iq.reader import RAW_FORMATS, likely_format, open_iq
from ftnwaft.formats.stored.recordings import full_scale, write_recording

SEEDED = settings(max_examples=60, deadline=None, derandomize=True, database=None)
VALUES = np.random.default_rng(0).normal(0, 0.15, 4096)
SAMPLES = VALUES.view(complex)


def raw(format, values=VALUES):
    dtype, scale, zero = {
        "cf32": ("<f4", 1, 0),
        "cf64": ("<f8", 1, 0),
        "cs16": ("<i2", 2**15, 0),
        "cs8": ("i1", 128, 0),
        "cu8": ("u1", 128, 127.5),
    }[format.removesuffix("_be")]
    dtype = dtype.replace("<", ">") if format.endswith("_be") else dtype
    return (values if scale == 1 else (values * scale + zero).round()).astype(dtype).tobytes()


def metadata(captures=({"sample_start": 0},), **fields):
    def core(values):
        return {f"core:{key}": value for key, value in values.items()}

    own = {"datatype": "cf64_le", "sample_rate": 1e6} | fields
    return json.dumps({"global": core(own), "captures": [core(one) for one in captures]}).encode()


def pair(folder, data, **fields):
    (folder / fields.get("dataset", "a.sigmf-data")).write_bytes(data)
    (folder / "a.sigmf-meta").write_bytes(metadata(**fields))
    return folder / "a.sigmf-meta"


def archive(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
            for name, content in members.items():
                file.writestr(name, content)
        return path
    with tarfile.open(path, {".gz": "w:gz", ".xz": "w:xz"}.get(path.suffix, "w")) as file:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            file.addfile(member, io.BytesIO(content))
    return path


def iq_tar(path, data, **fields):
    own = {"Samples": len(SAMPLES), "Clock": "6.5e+006", "Format": "complex", "DataType": "float32"} | fields
    xml = "".join(f"<{name}>{value}</{name}>" for name, value in (own | {"DataFilename": "d.bin"}).items())
    return archive(path, {"d.xml": f"<RS_IQ_TAR_FileFormat>{xml}</RS_IQ_TAR_FileFormat>".encode(), "d.bin": data})


@pytest.mark.parametrize("format", RAW_FORMATS)
def test_raw_by_ending_or_format(format, tmp_path):
    for name, given_format in ((f"a.{format}", None), ("a.dat", format), ("a.cfile", format)):
        (tmp_path / name).write_bytes(raw(format))
        read = open_iq(tmp_path / name, given_format).read(100, 500)
        np.testing.assert_allclose(read.view(float), VALUES[200:1200], atol=2**-8 if "8" in format else 2**-16)
    with pytest.raises(fw.InputError, match=f"try --format {format}"):
        open_iq(tmp_path / "a.dat")


@pytest.mark.parametrize("level", [1, 0.1])
@pytest.mark.parametrize("true", RAW_FORMATS)
def test_a_wrong_type_is_recognised_and_a_right_one_is_not_doubted(true, level, tmp_path):
    (tmp_path / "a").write_bytes(raw(true, np.r_[np.zeros(1024), level * VALUES]))
    found = {claimed: likely_format(open_iq(tmp_path / "a", claimed)) for claimed in RAW_FORMATS}
    assert found == {claimed: None if claimed == true else true for claimed in RAW_FORMATS}


def test_read_iq_warns_of_a_wrong_type_and_format_mends_it(tmp_path):
    path = pair(tmp_path, raw("cf32"))
    with pytest.warns(UserWarning, match="look like cf32"):
        fw.read_iq(path)
    np.testing.assert_allclose(fw.read_iq(path, "cf32"), SAMPLES, atol=1e-7)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav(width, tmp_path):
    whole = (VALUES * 2 ** (8 * width - 1)).round().astype("<i4") + (128 if width == 1 else 0)
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, width, 48000, 0, "NONE", ""))
        file.writeframes(whole.view("u1").reshape(-1, 4)[:, :width].tobytes())
    with (tmp_path / "a.wav").open("ab") as file:
        file.write(b"LIST\x04\0\0\0INFO")
    np.testing.assert_allclose(fw.read_iq(tmp_path / "a.wav").view(float), VALUES, atol=2 ** (-8 * width))
    assert [open_iq(tmp_path / "a.wav", sample_rate=rate).sample_rate for rate in (None, 5e4)] == [48000, 5e4]


def test_unfinished_and_mono_wav(tmp_path):
    wavfile.write(path := tmp_path / "a.wav", 48000, VALUES.reshape(-1, 2))
    head, data = path.read_bytes().split(b"data", 1)
    path.write_bytes(head + b"odd \x01\0\0\0x\0data" + struct.pack("<I", 0) + data[4:-5])
    with pytest.warns(UserWarning, match="true length"):
        np.testing.assert_array_equal(fw.read_iq(path), SAMPLES[:-1])
    wavfile.write(path, 48000, VALUES)
    with pytest.raises(fw.InputError, match="1 channel"):
        open_iq(path)


def test_iq_tar(tmp_path):
    path = tmp_path / "a.iq.tar"
    iq_tar(path, raw("cs16"), DataType="int16", ScalingFactor=3 / 2**15)
    np.testing.assert_allclose(fw.read_iq(path), 3 * SAMPLES, atol=1e-4)
    assert open_iq(path).sample_rate == 6.5e6
    both = np.c_[VALUES.reshape(-1, 2), abs(SAMPLES), np.angle(SAMPLES)]
    iq_tar(path, raw("cf32", both), Format="polar", NumberOfChannels=2, ScalingFactor=2)
    np.testing.assert_allclose(fw.read_iq(path, columns="2"), 2 * SAMPLES, atol=1e-6)
    for fields, message in (({"NumberOfChannels": 2}, "2 channel"), ({"Format": "real"}, "real"), ({}, "cut off")):
        with pytest.raises(fw.InputError, match=message):
            open_iq(iq_tar(path, raw("cs16"), **fields))


@SEEDED
@given(
    st.lists(
        st.tuples(st.integers(1, 40), st.integers(0, 9), st.integers(0, 30), st.integers(-2, 2)), min_size=1, max_size=5
    ),
    st.integers(0, 9),
    st.sampled_from([0, 1000]),
    st.sampled_from(["<", ">"]),
    st.integers(-5, 100),
)
def test_sigmf_captures_give_back_the_signal_on_the_air(tmp_path_factory, parts, trailing, offset, order, start):
    """Each capture has a length, header bytes, a gap after it, and a tuning of an oscillator that never jumps."""
    data, captures, expected, stored, phase = b"", [], [], 0, 0.0
    for count, header, gap, tuning in parts:
        place, shift = len(expected), (tuning - parts[0][3]) / 10
        own = {"sample_start": offset + stored, "global_index": 2**60 + place, "header_bytes": header}
        captures.append(own | {"frequency": 1e9 + 1e5 * tuning})
        seen = SAMPLES[place : place + count] * np.exp(-2j * np.pi * (phase + shift * np.arange(count)))
        data += b"H" * header + seen.astype(f"{order}c16").tobytes()
        expected += [*SAMPLES[place : place + count], *[0] * gap]
        stored, phase = stored + count, phase + shift * (count + gap)
    data += b"T" * trailing
    fields = {"trailing_bytes": trailing, "offset": offset, "sha512": hashlib.sha512(data).hexdigest().upper()}
    fields |= {"datatype": "cf64_le" if order == "<" else "cf64_be", "sample_rate": "1e6", "dataset": "a.bin"}
    recording = open_iq(pair(tmp_path_factory.getbasetemp(), data, captures=captures, **fields))
    assert recording.length == len(expected) - parts[-1][2]
    np.testing.assert_allclose(recording.read(start, 60), np.pad(expected, (5, 200))[start + 5 :][:60], atol=1e-9)
    assert sum("A gap" in note for note in recording.notes) == sum(gap > 0 for _, _, gap, _ in parts[:-1])


@pytest.mark.parametrize(
    ("second", "note", "added"),
    [
        ({"global_index": 10**12}, "filled with 1,048,576 zeros", 2**20),
        ({"datetime": "2024-01-01T00:00:02.001Z"}, "gap of 2 s", 0),
        ({"frequency": 2e9}, "too far to undo", 0),
    ],
)
def test_breaks_that_cannot_be_mended_are_named(second, note, added, tmp_path):
    first = {"sample_start": 0, "frequency": 1e9, "datetime": "2024-01-01T00:00:00.000Z"}
    recording = open_iq(pair(tmp_path, raw("cf64"), captures=[first, {"sample_start": 1000} | second]))
    assert note in "".join(recording.notes) and recording.length == len(SAMPLES) + added
    np.testing.assert_array_equal(recording.read(1000 + added, 50), SAMPLES[1000:1050])


@pytest.mark.parametrize("ending", ["", ".gz", ".xz", ".zip"])
def test_archives_with_several_recordings(ending, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    members = {"a/a.sigmf-meta": metadata(), "a/a.sigmf-data": raw("cf64", -VALUES), "b/._b.sigmf-meta": b"\0"}
    members |= {"b/b.sigmf-data": raw("cs16"), "b/b.sigmf-meta": metadata(datatype="ci16_le")}
    path = archive(tmp_path / f"two.sigmf{ending}", members)
    np.testing.assert_array_equal(fw.read_iq(f"{path}:a"), -SAMPLES)
    np.testing.assert_allclose(fw.read_iq(f"{path}:b"), SAMPLES, atol=1e-4)
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(fw.InputError, match=r"recordings a, b\. Name one"):
        open_iq(path)


@SEEDED
@given(st.sampled_from(["a.wav", "a.iq.tar", "a.sigmf-meta", "a.sigmf.gz", "a.sigmf.zip"]), st.data())
def test_damaged_files_give_a_message_and_compressed_ones_never_wrong_samples(tmp_path_factory, name, data):
    path = tmp_path_factory.getbasetemp() / name
    if name == "a.wav":
        wavfile.write(path, 48000, VALUES[:8].reshape(-1, 2))
    elif name == "a.iq.tar":
        iq_tar(path, raw("cf32", VALUES[:8]), Samples=4)
    elif name == "a.sigmf-meta":
        pair(path.parent, raw("cf64"))
    else:
        archive(path, {"a.sigmf-meta": metadata(), "a.sigmf-data": raw("cf64")})
    content = bytearray(path.read_bytes())
    place = data.draw(st.integers(0, min(len(content), 2000) - 1))
    content[place] = data.draw(st.integers(0, 255))
    path.write_bytes(content[: place + 1] if data.draw(st.booleans()) else content)
    try:
        samples = open_iq(path).read_all()
    except fw.InputError as error:
        assert name in str(error)
    else:
        assert not name.endswith(("gz", "zip")) or np.array_equal(samples, SAMPLES)


def test_large_recordings_stay_out_of_memory(tmp_path):
    path = archive(tmp_path / "a.sigmf.zip", {"a.sigmf-meta": metadata(), "a.sigmf-data": bytes(2**24)})
    tracemalloc.start()
    try:
        assert not open_iq(path).read(2**19, 1000).any()
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("format", ["cs16", "cs8"])
def test_integers_are_written_raw_and_as_sigmf(format, tmp_path):
    write_recording(tmp_path / f"a.{format}", [SAMPLES[:9], SAMPLES[9:]], {}, None, None)
    assert (tmp_path / f"a.{format}").read_bytes() == raw(format)
    write_recording(tmp_path / "a.sigmf", [SAMPLES, np.ones(1)], {}, 1e6, None, format)
    np.testing.assert_allclose(sigmf.fromfile(tmp_path / "a.sigmf").read_samples(), [*SAMPLES, 1], atol=0.008)
    assert (full_scale(tmp_path / "a.sigmf", format), full_scale(tmp_path / "a.sigmf", None)) == (1, None)
    for name, scale, message in (
        ("b.bin", 9, "clipped"),
        ("b.cf32", 1, "would be read as cf32"),
        ("b.wav", 1, "end it"),
    ):
        with pytest.raises(fw.InputError, match=message):
            write_recording(tmp_path / name, [scale * SAMPLES], {}, None, None, format)
    assert len(list(tmp_path.iterdir())) == 2
