"""An evaluation whose settings have been checked."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ftnwaft.training.checkpoints import Checkpoint

CHECKPOINT_COPY = "learned.ckpt"


@dataclass(frozen=True)
class Job:
    settings: dict[str, Any]
    folder: Path
    checkpoint: "Checkpoint | None" = None
    tallies: list[dict[str, Any]] = field(default_factory=list)  # of the run that it resumes
    title: str = ""
