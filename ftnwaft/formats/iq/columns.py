"""Which columns or arrays of a file hold the samples, and in what form."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ftnwaft.errors import InputError
from ftnwaft.formats.arrays import Array
from ftnwaft.formats.iq.file import NoSuchColumns
from ftnwaft.formats.text.column_names import SIDES, amplitudes, in_volts, radians, role_of, side_of, words

PAIRS = (("I", "Q"), ("magnitude", "phase"))


def chosen_places(path: Path, names: Sequence[str], choice: str) -> list[int]:
    """The places of one or two names, or numbers from 1. "input" or "output" stands for all that are named so."""
    if choice in SIDES and choice not in names and (own := [k for k, n in enumerate(names) if side_of(n) == choice]):
        return find_pair(names, own) or _one_or_two(path, names, choice, own if len(own) == 1 else [])
    places = [_place(names, part.strip()) for part in ([choice] if choice in names else choice.split(","))]
    return _one_or_two(path, names, choice, places)


def find_pair(names: Sequence[str], among: Sequence[int]) -> list[int] | None:
    """The places of the only I and Q, or else of the only magnitude and phase."""
    roles = [role_of(names[place]) for place in among]
    for pair in PAIRS:
        if all(role in roles for role in pair):
            return [among[roles.index(role)] for role in pair] if all(roles.count(r) == 1 for r in pair) else None
    return None


def joined(path: Path, names: Sequence[str], parts: Sequence[Array]) -> Array:
    """Complex samples from I and Q in this order, or from columns named as magnitude and phase."""
    if any(part.dtype.kind == "c" or part.ndim != 1 for part in parts):
        raise InputError(f"{path}: {' and '.join(names)} must be real vectors. Name one of them if it is complex.")
    if len(parts[0]) != len(parts[1]):
        raise InputError(f"{path}: {names[0]} has {len(parts[0])} samples and {names[1]} has {len(parts[1])}.")
    by_role = {role_of(name): (name, part.astype(float)) for name, part in zip(names, parts, strict=True)}
    if set(by_role) == set(PAIRS[1]):
        phase = radians(f"{path} holds magnitude and phase, not I and Q", *by_role["phase"])
        return np.asarray(amplitudes(path, *by_role["magnitude"]) * np.exp(1j * phase))
    if "phase" in by_role:
        raise InputError(f"{path}: {' and '.join(names)} are neither I and Q nor a magnitude and a phase.")
    i_unit, q_unit = map(in_volts, names)
    if i_unit and q_unit and i_unit != q_unit:
        return np.asarray(i_unit * parts[0] + 1j * q_unit * parts[1])
    return np.asarray(parts[0] + 1j * parts[1].astype(float))


def _place(names: Sequence[str], wanted: str) -> int:
    """A name may lack its unit, or the struct that it is a field of. Returns −1 unless exactly one fits."""
    bare = [name.partition("(")[0].partition("[")[0].strip().lower() for name in names]
    for forms, form in ((names, wanted), (bare, wanted.lower()), ([n.rpartition(".")[2] for n in names], wanted)):
        if list(forms).count(form) == 1 and (words(form) or not form.isdecimal()):
            return list(forms).index(form)
    return int(wanted) - 1 if wanted.isdecimal() and int(wanted) <= len(names) else -1


def _one_or_two(path: Path, names: Sequence[str], choice: str, places: list[int]) -> list[int]:
    if -1 in places or len(set(places)) != len(places) or len(places) not in (1, 2):
        listed = ", ".join(name or str(place) for place, name in enumerate(names[:20], 1))
        raise NoSuchColumns(
            f"{path} holds {listed}; {choice!r} does not pick its samples. "
            "Name I and Q, or one that is complex, by name or by number from 1."
        )
    return places
