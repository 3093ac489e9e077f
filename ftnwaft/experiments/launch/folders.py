"""Where a run goes. A folder must be unused, or hold a run with the same settings, which then goes on."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from ftnwaft.errors import InputError
from ftnwaft.experiments.settings.composer import Composer
from ftnwaft.experiments.settings.left_open import left_open
from ftnwaft.experiments.settings.tree import Settings, as_yaml, differences, escaped, flatten
from ftnwaft.experiments.settings.yaml_file import read_yaml
from ftnwaft.formats.files import LOCK_FILE, replacing, require_unused_folder
from ftnwaft.formats.stored.comparison import POINT_FILE
from ftnwaft.formats.stored.migrations import migrated, with_defaults_of

CONFIG_FILE = "config.yaml"
KEPT_PREFIX = "algorithms_"
MEASURED_AGAIN = "An earlier release began this run, so every point is measured again. Its files are in"
STATE_FILES = {"train": "last.ckpt", "evaluate": "progress.json", "compare": POINT_FILE}
"""What a run of each command resumes from."""
# Left by Hydra, or by a run that was killed before it had a state to save.
_PRELIMINARIES = (".hydra", "*.log", ".partial-*", LOCK_FILE)
_OWN_PRELIMINARIES = {"compare": ("trials.csv", "evaluate.yaml")}
_TENSORBOARD = ("events.out.tfevents.*", "hparams.yaml", "learned", "fixed")


def new_folder(command: str) -> Path:
    """A name under ``outputs/`` that is not taken yet."""
    stem = f"outputs/{command}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path(f"{stem}-{number}" if number > 1 else stem) for number in count(1))
    return next(name for name in names if not name.exists())


def require_usable(folder: Path, command: str, settings: Settings) -> None:
    """A first look that needs no torch. The run itself then compares the settings in its saved state."""
    config = folder / CONFIG_FILE
    if (folder / STATE_FILES[command]).is_file():
        if config.is_file():
            require_same(folder, command, migrated(read_yaml(config)), escaped(settings), may_be_earlier=True)
        return
    begun = config.is_file() and config.read_bytes() == as_yaml(settings).encode()
    harmless = (*_PRELIMINARIES, *_OWN_PRELIMINARIES.get(command, ()), *((CONFIG_FILE, *_TENSORBOARD) if begun else ()))
    entries = list(folder.iterdir()) if folder.is_dir() else []
    if not entries or not all(any(map(entry.match, harmless)) for entry in entries):
        require_unused_folder(folder)


def require_same(folder: Path, command: str, stored: Settings, settings: Settings, may_be_earlier: bool) -> None:
    """Refuse to go on with a run that was started with other settings. Only the device may differ."""
    stored, settings = left_open(stored), left_open(with_defaults_of(stored, settings) if may_be_earlier else settings)
    if stored != settings and (changed := _changes(Composer(command).completed(stored), settings)):
        raise InputError(
            f"out={folder} is not empty, and its run has other settings: {', '.join(changed[:3])}"
            f"{' and more' if changed[3:] else ''}. Choose another folder, or go on with --resume."
        )


def keep_beside(folder: Path, algorithms: int, copied: Sequence[str], moved: Sequence[str] = ()) -> Path:
    """Put an earlier release's files, by these patterns, in a folder of their own. It may be stopped and repeated."""
    kept = folder / f"{KEPT_PREFIX}{algorithms}"
    kept.mkdir(exist_ok=True)
    for path in (path for pattern in copied for path in folder.glob(pattern) if not (kept / path.name).exists()):
        with replacing(kept / path.name) as scratch:
            shutil.copyfile(path, scratch)
    for path in [path for pattern in moved for path in folder.glob(pattern)]:
        path.replace(kept / path.name)
    return kept


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep a second copy of the command from resuming a run that is still going, where the file system has locks."""
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            held.enter_context(FileLock(folder / LOCK_FILE, blocking=False))
        except Timeout:
            raise InputError(f"out={folder} is in use by a run that is still going. Wait, or stop it.") from None
        except OSError:  # the file system has no locks
            pass
        yield


def _changes(stored: Settings, settings: Settings) -> list[str]:
    old = flatten(stored)
    new = flatten(json.loads(json.dumps(settings)))
    # A run stores what it made of fused=auto, and fused=true is stored as false where no kernel could run.
    free = {"device", "frames_per_call", *(["fused"] if new.get("fused") else [])}
    keys = [key for key in old | new if key not in free]
    return list(differences({key: old.get(key) for key in keys}, {key: new.get(key) for key in keys}).values())
