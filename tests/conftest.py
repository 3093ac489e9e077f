import atexit
import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"

# Torch, Lightning and Sionna hold a million objects, which every full collection would search.
gc.set_threshold(50_000, 20, 100)
atexit.register(gc.freeze)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SMALL_TRAINING = [
    *("link.n=32", "link.ibo_db=2", "receiver.layers=3", "training.validation_frames=256"),
    *("trainer.max_steps=60", "trainer.val_check_interval=25", "trainer.enable_progress_bar=false"),
    "trainer.accelerator=cpu",
]


def pytest_collection(session):
    """Triton chooses its interpreter when it is first imported."""
    import torch

    if not torch.cuda.is_available():
        os.environ["TRITON_INTERPRET"] = "1"


def pytest_collection_modifyitems(items):
    """The first worker starts on the first half, so it alone compiles the kernels."""
    uses_kernels = {path: "Fused(" in path.read_text("utf-8") for path in {item.path for item in items}}
    items.sort(key=lambda item: not uses_kernels[item.path])
    gc.freeze()


@pytest.fixture(autouse=True)
def ordinary_floats():
    """Commands flush denormals for their whole process, which Hypothesis will not work with."""
    import torch  # not above, since the process that only deals out the tests needs none

    torch.set_flush_denormal(False)


@pytest.fixture(scope="session", autouse=True)
def hidden_gpu():
    """Tests suppose that `device=auto` is the CPU, in the processes that they start too."""
    import torch

    if there_is_one := torch.cuda.is_available():
        torch.cuda.init()  # after which this process no longer reads the variable below
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "is_available", lambda: False)
        patch.setenv("CUDA_VISIBLE_DEVICES", "")
        yield there_is_one


@pytest.fixture(autouse=True)
def gpu_where_it_is_tested(request, monkeypatch, hidden_gpu):
    if request.node.get_closest_marker("gpu"):
        monkeypatch.setattr("torch.cuda.is_available", lambda: hidden_gpu)


@pytest.fixture(scope="session", autouse=True)
def rendered():
    """Every run lays out its plots, but only these kinds of file are rendered."""
    from matplotlib.figure import Figure

    kinds, save = set(), Figure.savefig

    def save_if_looked_at(figure, path, **options):
        return save(figure, path, **options) if Path(path).suffix in kinds else Path(path).touch()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", save_if_looked_at)
        yield kinds


@pytest.fixture(autouse=True)
def pictures_where_they_are_looked_at(request, monkeypatch, rendered):
    if marker := request.node.get_closest_marker("draws"):
        rendered.update({".png", *marker.args})
    else:
        monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_figure", lambda *_: None)
    yield
    rendered.clear()


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The folder of a short run. Its name would break Hydra's grammar."""
    from tests.helpers import cli

    folder = tmp_path_factory.mktemp("runs") / "é, epoch=3 run"
    cli("train", *SMALL_TRAINING, f"out={folder}")
    return folder
