"""Each column is read under its own name, and a file that cannot be is refused for its true cause."""

import json

import numpy as np
import pytest

import ftnwaft as fw
from ftnwaft.formats.files import read_text
from ftnwaft.formats.iq.reader import open_iq
from ftnwaft.formats.measured.path_table import read_path_table

NAMES = "Set", "Delay (ns)", "Power (dB)", "Doppler (Hz)", "Phase (deg)"
ROWS = (1, 0, 0, 900, 0), (1, 260, -20, -400, 90), (2, 0, -20, 500, 180), (2, 520, 0, -40, 0)


def table(tmp_path, names, rows, delimiter=","):
    (tmp_path / "a.csv").write_text("".join(delimiter.join(map(str, line)) + "\n" for line in (names, *rows)))
    return tmp_path / "a.csv"


@pytest.mark.parametrize("delimiter", [",", ";", "\t", ", "])
@pytest.mark.parametrize("remark", ["", "ok"])
def test_a_last_column_of_remarks_moves_no_name(tmp_path, delimiter, remark):
    found = read_path_table(table(tmp_path, (*NAMES, "Comment"), [(*row, remark) for row in ROWS], delimiter))
    np.testing.assert_allclose(found.gains[:, 0], [[1, 0.1j], [-0.1, 1]], atol=1e-12)
    np.testing.assert_allclose(found.delays, [[0, 260e-9], [0, 520e-9]])
    samples = table(tmp_path, ("Index", "I (V)", "Q (V)", "Comment"), [(1, 2, 3, remark), (2, 5, 4, remark)], delimiter)
    assert open_iq(str(samples)).read_all().tolist() == [2 + 3j, 5 + 4j]


def test_an_unknown_column_that_groups_the_paths_is_asked_about(tmp_path):
    with pytest.raises(fw.InputError, match=r"Time step puts the paths into 2 groups.*name that column Set"):
        read_path_table(table(tmp_path, ("Time step", *NAMES[1:]), ROWS))
    with pytest.warns(match="not used: Path"):
        numbered = [(number, *row[1:]) for number, row in enumerate(ROWS)]
        assert read_path_table(table(tmp_path, ("Path", *NAMES[1:]), numbered)).delays.shape == (1, 4)


@pytest.mark.parametrize("content", [{"delay": [0, 1e-7], "gain_db": [0, -3]}, [{"delay": 0, "gain_db": 0}]])
def test_json_is_named(tmp_path, content):
    (tmp_path / "paths.json").write_text(json.dumps(content, indent=1))
    with pytest.raises(fw.InputError, match=r"JSON, which is not read.*CSV"):
        fw.FileChannel(tmp_path / "paths.json")


def test_a_mirror_image_is_named_with_its_level():
    noise = np.random.default_rng(0).normal(size=(4096, 2)) @ [1, 1j]
    sent = 0.4 * np.fft.ifft(noise * (abs(np.fft.fftfreq(4096)) < 0.15), norm="ortho")
    mixed = sent + 0.02j * sent.conj()
    with pytest.warns(match=r"mirror image at -34\.\d dB, from I/Q imbalance"):
        fw.fit_amplifier(sent, mixed / (1 + abs(mixed) ** 4) ** 0.25, memory=2, lead=1, cross=0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ["Delay (μs),α\n1,2\n", "°,−3\n", "é\n", "Delay (µs) – Phase (°)\n1;2\n", "1\n"])
def test_text_is_read_as_it_was_saved(text, encoding, tmp_path):
    saved = text.encode(encoding, errors="replace")
    (tmp_path / "file").write_bytes(saved)
    assert read_text(tmp_path / "file") == saved.decode(encoding)
