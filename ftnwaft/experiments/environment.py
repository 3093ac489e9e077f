"""What a launcher's environment variables say of this process."""

import os


def launched_together() -> tuple[int, int] | None:
    """The nodes, and the processes on each, if ``torchrun`` or the like started several."""
    total = int(os.environ.get("WORLD_SIZE", 1))
    if total == 1 or "RANK" not in os.environ:
        return None
    local = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return total // local, local


def is_follower() -> bool:
    """Whether this is a process of a distributed run other than the first."""
    if "RANK" in os.environ:
        return os.environ["RANK"] != "0"
    return any(os.environ.get(name, "0") != "0" for name in ("LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))
