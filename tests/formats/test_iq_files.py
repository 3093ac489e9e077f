import h5py
import numpy as np
import pytest
import sigmf
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

import ftnwaft as fw
from ftnwaft.formats.iq.reader import open_iq
from ftnwaft.formats.stored.results import read_table
from tests.helpers import cli, seeded

SAMPLES = np.array([0.5 - 0.25j, -0.125 + 0.75j, 0.0625 + 0j, -0.5 - 0.5j])


def lines(form, header=""):
    def cells(s):
        return {"i": s.real, "q": s.imag, "mq": 1e3 * s.imag, "r": abs(s), "db": 20 * np.log10(abs(s))}

    rows = (form.format(n=n, rad=np.angle(s), deg=np.angle(s, deg=True), **cells(s)) for n, s in enumerate(SAMPLES))
    return header + "".join(row + "\n" for row in rows)


CLEAN = lines("{i},{q}", "I,Q\n")
TEXTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16 crlf": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "decimal commas, quoted": lines('"{i}";"{q}"').replace(".", ",").replace(";", ",").encode(),
    "decimal commas, spaces": lines("{i}  {q}").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "title": ("Capture of µ-PA 3\nSample rate,8e8\n\n" + CLEAN).encode("cp1252"),
    "title, no header": lines("{i},{q}", "My capture,\n").encode(),
    "no header": lines("{i:e} {q:e}").encode(),
    "numpy header": lines("{q} {i}", "# Q I\n").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,\n").encode(),
    "index": lines("{n},{i},{q}").encode(),
    "pandas index": lines("{n},{i},{q}", ",real,imag\n").encode(),
    "index named i": lines("{n},{i},{q}", "i,Re,Im\n").encode(),
    "swapped": lines("{q},{i},", "IMAG (V), Real (V),\n").encode(),
    "matlab complex": lines("{i}{q:+}i").encode(),
    "spaced complex": lines("{i} + {q}i", "x\n").encode(),
    "numpy complex with index": lines("{n},({i}{q:+}j)").encode(),
    "units between spaces": lines("{q} {i}", "Q (V) I (V)\n").encode(),
    "names of two words": lines("{q} {i}", "Q Data I Data\n").encode(),
    "header delimited otherwise": lines("{q} {i}", "% Q, I\n").encode(),
    "row of units": lines("{mq},{i}", "Q,I\nmV,V\n").encode(),
    "unnamed row numbers": lines('"{n}" {q} {i}', '"Q" "I"\n').encode(),
    "remarks": (lines("{i},{q},", "I,Q,note\n").replace(",\n", ",peak, 2 of 3\n", 1)).encode(),
    "text first": lines("12:00:0{n};{q};{i}", "clock;Q;I\n").encode(),
    "prose above": lines("{i} {q}", "# Power amplifier output, sample data\n# sample time 5 s\n").encode(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name, tmp_path):
    (tmp_path / "a.csv").write_bytes(TEXTS[name])
    np.testing.assert_array_equal(fw.read_iq(tmp_path / "a.csv"), SAMPLES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I,Q\n1,2\n3,\n5,6\n", "line 3 has 1 values"),
        ("I,Q\n,2\n3,4\n5,6\n", "line 2"),
        ("0.1,\n0.3,0.4\n0.5,0.6\n", "line 1"),
        ("I,Q\n1,2\n3,nan\n", "line 3: 'nan'"),
        ("I,Q\n1,2\n3,4\nTotal,6\n", "line 4: 'Total'"),
        ("0,.1,.2\n1,.3,.1\n2,.1,.5\n4,.2,.2\n", "line 4: the index jumps"),
        ("0,5,0,25\n0,1,0,75\n", "which of its 4 columns"),
        ("I_in,Q_in,I_out,Q_out\n1,2,3,4\n", "which of its 4 columns"),
        ("magnitude,phase\n1,2\n", "not I and Q"),
        ("I;Q\n1,234;567\n-89;12\n", "thousands separator"),
        ("0.1\n0.2\n0.3\n", "one column of real numbers.*paste"),
        ("I,Q\n#DIV/0!,2\n3,4\n", "line 2"),
        ("I,Q\n1,2\n#N/A,#N/A\n3,4\n", "line 3"),
        ("I,Q\n(0.1),(0.2)\n3,4\n", "line 2"),
        ("I,Q\n1,2\n3,(0.4)\n", "line 3"),
        ('I,Q\n"4,904","7,761"\n"14,455","-9,221"\n', "line 2: '4,904' may hold a thousands"),
        ("I;Q\n" + "1;2\n" * 1100 + "4.904;7\n", "line 1102: '4.904' may hold a thousands"),
        ("I;Q\n0.5;1\n0,25;2\n", "line 3: '0,25' lacks the decimal mark"),
        ("I,Q\n4,904,7,761\n1,455,9,221\n", "names 2 columns"),
        ("Q and I follow here\n1 2\n3 1\n", "line 1: .* not I and Q"),
        ("r theta\n1 2\n3 1\n", "which of its 2 columns"),
        ("time,I,Q\n3,1,2\n2,3,1\n1,0,1\n", "line 3: the index jumps"),
        ("just words\n", "no lines of numbers"),
    ],
)
def test_ambiguous_or_broken_text_names_the_line(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(fw.InputError, match=rf"a\.csv.*{message}"):
        fw.read_iq(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("form", "header"),
    [("{r} {rad}", "Amp Phase_rad"), ("{deg},{db}", "Angle [°],Magnitude (dB)"), ("{r};{deg}", "abs;phase\nV;deg")],
)
def test_polar_text(form, header, tmp_path):
    (tmp_path / "a.txt").write_text(lines(form, header + "\n"), "utf-8")
    np.testing.assert_allclose(fw.read_iq(tmp_path / "a.txt"), SAMPLES, atol=1e-12)


def test_columns_are_chosen_by_name_number_or_side(tmp_path):
    (tmp_path / "a.csv").write_text(
        lines("{n},{q},nan,{q},{i}", "Sample rate (MHz),2.5\nn,Iin,Qin,Qout (V),Iout (V)\n")
    )
    for columns in ("Iout,Qout", [5, 4], "output"):
        np.testing.assert_array_equal(fw.read_iq(tmp_path / "a.csv", columns=columns), SAMPLES)
    assert open_iq(tmp_path / "a.csv:5,4").sample_rate == 2.5e6
    for columns, message in (("input", "line 3: 'nan'"), ("I,Q", "holds n, Iin"), ("5,6", "'5,6'"), ("5", "is real")):
        with pytest.raises(fw.InputError, match=message):
            fw.read_iq(tmp_path / "a.csv", columns=columns)


def test_long_text_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr("ftnwaft.formats.text.table.MAX_CAPTURE_SAMPLES", 4)
    (tmp_path / "a.csv").write_text("Run 3\n" + CLEAN.replace("\n", "\n\n"))
    assert len(fw.read_iq(tmp_path / "a.csv")) == 4
    (tmp_path / "a.csv").write_text(CLEAN + "1,2,3\n")
    with pytest.raises(fw.InputError, match="holds 5 samples; the limit is 4"):
        fw.read_iq(tmp_path / "a.csv")


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(*2 * [st.integers(1000, 9999) | st.integers(-(10**7), 10**7)]), min_size=2, max_size=4),
    st.sampled_from([",", ";", "\t", "|"]),
    st.sampled_from([".", ".,", ",", ",.", ", ", ".'", ",\u202f"]),
    st.sampled_from([0, 2]),
    st.booleans(),
)
@example([(4904, 7761), (1000, 12)], ";", ",.", 0, True)
@example([(490450, 7761), (100000, 1234567)], ";", ",.", 2, False)
def test_any_locale_gives_the_numbers_or_names_the_doubt(tmp_path_factory, rows, delimiter, marks, decimals, results):
    def cell(value):
        text = f"{value / 10**decimals:,.{decimals}f}".translate({ord("."): marks[0], ord(","): marks[1:]})
        return f'"{text}"' if delimiter in text else text

    path = tmp_path_factory.getbasetemp() / "locale.csv"
    header = delimiter.join(["frames", "seed"] if results else ["Q", "I"])
    path.write_text("\n".join([header, *(delimiter.join(map(cell, row)) for row in rows)]), "utf-8")
    try:
        if results:
            read = [tuple(row.values()) for row in read_table(path, ["frames"])]
        else:
            read = [(sample.imag, sample.real) for sample in fw.read_iq(path)]
    except fw.InputError as error:
        assert "thousands separator" in str(error) and not decimals and marks[1:] in (".", ",")
    else:
        if marks == ",." and not decimals and delimiter != ";" and np.abs(rows).max() < 10**6:
            return  # 4.904 alone is a plain decimal to every program that writes commas or tabs
        np.testing.assert_allclose(read, np.array(rows) / 10**decimals)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from([*'IQ012.,;\t "#-ej(', "\n", "\n", "1,2\n", "I,Q\n", "mag,deg\n", "nan"]), min_size=1))
def test_any_text_gives_samples_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    try:
        assert len(fw.read_iq(path)) > 0
    except fw.InputError as error:
        assert str(path) in str(error)


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            value = np.atleast_2d(value).T
            file[name] = (
                np.rec.fromarrays([value.real, value.imag], names="real,imag") if value.dtype.kind == "c" else value
            )


def save_sigmf(path, datatype, data):
    data.tofile(path.with_suffix(".sigmf-data"))
    recording = sigmf.SigMFFile(data_file=path.with_suffix(".sigmf-data"), global_info={"core:datatype": datatype})
    recording.add_capture(0)
    recording.tofile(path)


BINARY = {
    "a.npy": lambda path: np.save(path, SAMPLES),
    "pairs.npy": lambda path: np.save(path, np.stack([SAMPLES.real, SAMPLES.imag])),
    "a.npz": lambda path: np.savez(path, x=SAMPLES, fs=1e6),
    "parts.npz": lambda path: np.savez(path, Q=SAMPLES.imag, I=SAMPLES.real),
    "two.mat:y": lambda path: savemat(path, {"x": 2 * SAMPLES, "y": SAMPLES, "note": "text"}),
    "v73.mat": lambda path: save_v73(path, {"x": SAMPLES, "fs": 1e6}),
    "struct.mat": lambda path: savemat(
        path, {"s": {"iq": SAMPLES, "t": [0, 1, 2, 3], "by": "me"}}, do_compression=True
    ),
    "nested.mat:s.rx": lambda path: savemat(
        path, {"s": {"tx": 2 * SAMPLES, "rx": {"Q": SAMPLES.imag, "I": SAMPLES.real}}}
    ),
    "beside.mat": lambda path: savemat(path, {"x": SAMPLES, "settings": {"taps": 2 * SAMPLES}}),
    "v73struct.mat:s.y": lambda path: save_v73(path, {"s/x": 2 * SAMPLES, "s/y": SAMPLES, "#refs#/a": SAMPLES}),
    "matrix.npy:3,1": lambda path: np.save(path, np.c_[SAMPLES.imag, np.ones(4), SAMPLES.real]),
    "a.cf32": lambda path: SAMPLES.astype("<c8").tofile(path),
    "a.sigmf-meta": lambda path: save_sigmf(path, "cf32_le", SAMPLES.astype("<c8")),
    "short.sigmf-data": lambda path: save_sigmf(path, "ci16_le", (SAMPLES.view(float) * 2**15).astype("<i2")),
    "archive.sigmf": lambda path: save_sigmf(path, "cf32_le", SAMPLES.astype("<c8")),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats(name, tmp_path):
    BINARY[name](tmp_path / name.split(":")[0])
    np.testing.assert_array_equal(fw.read_iq(tmp_path / name), SAMPLES)


def test_arrays_state_their_rate(tmp_path):
    for fields, rate in (({"XDelta": 1e-6}, 1e6), ({"s": {"Fs": 2e6}}, 2e6), ({"fs": 200}, None)):
        savemat(tmp_path / "a.mat", {"Y": SAMPLES, **fields})
        assert open_iq(tmp_path / "a.mat").sample_rate == rate


def test_struct_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    savemat(tmp_path / "a.mat", {"s": {"x": np.zeros(2**17, complex)}}, do_compression=True)
    monkeypatch.setattr("ftnwaft.formats.files.require_size.__defaults__", (2**20,))
    with pytest.raises(fw.InputError, match="holds 2 MiB"):
        fw.read_iq(tmp_path / "a.mat")


def sparse(path, size):
    with path.open("wb") as file:
        file.truncate(size)


def huge_v73(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (10**10,), "f8", chunks=True)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.npy", lambda path: np.save(path, np.array([{}, 1, 2])), "not a readable"),
        ("a.npy", lambda path: np.save(path, SAMPLES.real), "complex vector"),
        ("a.npy", lambda path: np.save(path, SAMPLES * np.array([1, 1, np.nan, 1])), "sample 2 is NaN"),
        ("a.npz", lambda path: np.savez(path, x=SAMPLES, y=SAMPLES), "Name one"),
        ("a.mat", lambda path: path.write_text("not MATLAB"), "not a readable"),
        ("a.mat", huge_v73, "the limit is"),
        ("a.cf32", lambda path: sparse(path, 9), "multiple of 8"),
        ("a.cf32", lambda path: sparse(path, 2**28), "the limit is"),
        ("a.csv", lambda path: sparse(path, 2**28 + 1), "the limit is"),
        ("a.bin", lambda path: sparse(path, 8), "ending"),
        ("a.sigmf-data", lambda path: sparse(path, 8), "without their metadata"),
    ],
)
def test_unusable_files(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(fw.InputError, match=message):
        fw.read_iq(tmp_path / name)


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_detect_takes_and_writes_matlab_files(save, tmp_path):
    frames = fw.Link(n=32).sample(2, 40, seeded())
    arrays = {name: getattr(frames.paths, name).numpy() for name in ("gains", "delays", "dopplers")}
    save(tmp_path / "in.mat", arrays | {"received": frames.received.numpy(), "noise_variance": 1e-4})
    cli("detect", tmp_path / "in.mat", "--output", tmp_path / "out.mat", "receiver=ep")
    np.testing.assert_array_equal(loadmat(tmp_path / "out.mat")["bits"], frames.bits)
