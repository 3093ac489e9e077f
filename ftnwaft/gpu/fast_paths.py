"""Which fast paths a GPU takes. One joins the default once it has passed and won in ``benchmarks.gpu``."""

import os
from typing import Literal, get_args

FastPath = Literal["kernels", "graphs", "early_stops"]
ALL: tuple[FastPath, ...] = get_args(FastPath)
VARIABLE = "FTNWAFT_GPU_PATHS"
_DEFAULT = ""


def is_on(path: FastPath) -> bool:
    return path in os.environ.get(VARIABLE, _DEFAULT).split(",")
