import pytest

from tests.helpers import python, refusal

MISTAKES = [
    ("evaluate link.xi=0,9", "link.xi=0,9", "with a point"),
    ("evaluate link.xi=1.2", "link.xi=1.2", "at most 1"),
    ("evaluate link.qam=8", "link.qam=8", "4, 16, 64, 256"),
    ("evaluate link.ibo=4", "link.ibo ", "link.ibo_db"),
    ("evaluate snr_db=[]", "snr_db=[]", "a list of 1"),
    ("evaluate snr_db=nan", "snr_db=[nan]", "a number from"),
    ("evaluate link.n=1000000000", "link.n", "65536"),
    ("evaluate link.oversampling=999", "link.oversampling", "32"),
    ("evaluate receiver.layers=100000", "receiver.layers", "200"),
    ("evaluate receivers=[mmes]", "mmes", "mmse"),
    ("evaluate receiver=mp", "receiver=mp", "receivers=["),
    ("evaluate sweep.xi=[1,2]", "sweep.xi", "at most 1"),
    ("evaluate cases=[{alfa:1}]", "alfa", "alpha"),
    ("evaluate stop.min_frames=9 stop.max_frames=8", "stop.min_frames=9", "stop.max_frames=8"),
    ("evaluate amplifier=tube", "amplifier=tube", "rapp"),
    ("evaluate snr_db=[1,", "snr_db=[1,", "KEY=VALUE"),
    ("train trainer.max_step=3", "trainer.max_step ", "trainer.max_steps"),
    ("train trainer.precision=16", "trainer.precision=16", "32"),
]
MISTAKES_FOUND_WHILE_BUILDING = [
    ("evaluate link.n=5", "link.n=5", "delay"),
    ("evaluate sampling=importance fade_powers=[0.1]", "fade_powers", "true law"),
    ("train receiver=mmse", "nothing to train", "receiver.learn"),
    ("train receiver.learn=[dampnig]", "receiver.learn", "damping"),
    ("train link.n=65536 receiver.layers=200", "GiB", "training.batch_size"),
]


@pytest.mark.parametrize(("command", "setting", "cure"), MISTAKES + MISTAKES_FOUND_WHILE_BUILDING)
def test_mistakes_name_the_setting_and_the_cure(command, setting, cure, tmp_path, capsys):
    message = refusal(capsys, *command.split(), f"out={tmp_path / 'out'}")
    assert setting in message and cure in message
    assert not (tmp_path / "out").exists()


def test_help_and_mistakes_need_no_torch():
    script = f"""
import sys
from ftnwaft.cli import COMMANDS, main
for command in ["--help", *(f"{{name}} --help" for name in COMMANDS), *{[mistake[0] for mistake in MISTAKES]}]:
    try:
        main(command.split())
    except SystemExit:
        assert "torch" not in sys.modules, command
"""
    assert "usage: ftnwaft evaluate" in python("-c", script)
