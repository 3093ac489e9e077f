"""The scan of a recording, from checked settings."""

from ftnwaft.experiments.runs.runtime import chosen_receiver, prepare_torch
from ftnwaft.experiments.settings.tree import Settings
from ftnwaft.factory import build_link
from ftnwaft.formats.iq.file import IqFile
from ftnwaft.formats.stored.checkpoints import Checkpoint
from ftnwaft.link.amplifiers.learned import LearnedAmplifier
from ftnwaft.radio.burst import Burst
from ftnwaft.radio.reception.scan import Scan


def scan_of(recording: IqFile, ratio: float, settings: Settings, checkpoint: Checkpoint | None) -> Scan:
    prepare_torch()
    detector = chosen_receiver(settings, checkpoint)
    bare = None
    if not isinstance(detector.link.receiver_amplifier, LearnedAmplifier):
        none = {"_target_": "ftnwaft.LinearAmplifier"}
        # A predistorter stays the one that was made for the amplifier.
        linear = (
            {"receiver_amplifier": none} if settings["predistortion"] else {"amplifier": none, "receiver_amplifier": {}}
        )
        bare = Burst(build_link(settings | linear).to(detector.link.device))
    return Scan(recording, detector, ratio, settings["max_offset"], bare)
