import h5py
import numpy as np
import pytest
import sigmf
from scipy.io import loadmat, savemat

import ftnwaft as fw
from tests.helpers import cli, seeded

SAMPLES = np.array([0.5 - 0.25j, -0.125 + 0.75j, 0.0625 + 0j, -0.5 - 0.5j])


def lines(form, header=""):
    return header + "".join(form.format(n=n, i=s.real, q=s.imag) + "\n" for n, s in enumerate(SAMPLES))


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
        ("0.1\n0.2\n0.3\n", "which of its 1 columns"),
        ("I,Q\n#DIV/0!,2\n3,4\n", "line 2"),
        ("I,Q\n1,2\n#N/A,#N/A\n3,4\n", "line 3"),
        ("I,Q\n(0.1),(0.2)\n3,4\n", "line 2"),
        ("I,Q\n1,2\n3,(0.4)\n", "line 3"),
        ("just words\n", "no lines of numbers"),
    ],
)
def test_ambiguous_or_broken_text_names_the_line(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(fw.InputError, match=rf"a\.csv.*{message}"):
        fw.read_iq(tmp_path / "a.csv")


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
    "a.cf32": lambda path: SAMPLES.astype("<c8").tofile(path),
    "a.sigmf-meta": lambda path: save_sigmf(path, "cf32_le", SAMPLES.astype("<c8")),
    "short.sigmf-data": lambda path: save_sigmf(path, "ci16_le", (SAMPLES.view(float) * 2**15).astype("<i2")),
    "archive.sigmf": lambda path: save_sigmf(path, "cf32_le", SAMPLES.astype("<c8")),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats(name, tmp_path):
    BINARY[name](tmp_path / name.split(":")[0])
    np.testing.assert_array_equal(fw.read_iq(tmp_path / name), SAMPLES)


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
