"""Joining the good frames of a burst's repeats. The recording may hold bursts of other payloads too."""

from collections import ChainMap

from ftnwaft.radio.framing import Framing, join, read_header

Shares = dict[int, bytes]


class Repeats:
    def __init__(self, framing: Framing) -> None:
        self.framing = framing
        self._by_header: dict[bytes, Shares] = {}
        # Frames that came without their frame 0 may be any payload's. Its checksum decides.
        self._earliest: Shares = {}
        self._latest: Shares = {}

    def add(self, run: Shares) -> bytes | None:
        """Take the good frames of one unbroken run, and return a payload if one is now whole."""
        if 0 in run:
            self._by_header.setdefault(run[0], {}).update(run)
        else:
            self._latest.update(run)
            self._earliest.update({number: share for number, share in run.items() if number not in self._earliest})
        for header in [run[0]] if 0 in run else self._by_header:
            numbers = range(self._count(header))
            for unclaimed in (self._latest, self._earliest):
                shares = ChainMap(self._by_header[header], unclaimed)
                if all(n in shares for n in numbers) and (payload := join([shares[n] for n in numbers])) is not None:
                    return payload
        return None

    def missing(self) -> tuple[list[int], int] | None:
        """The numbers that the most nearly whole payload lacks, and its frame count. None without any frame 0."""
        lacking = []
        for header, own in self._by_header.items():
            numbers = [number for number in range(self._count(header)) if number not in own]
            # If the unclaimed frames fill every gap, the checksum has refused them.
            lacking.append(([n for n in numbers if n not in self._latest] or numbers, self._count(header)))
        return min(lacking, key=lambda pair: len(pair[0]) / pair[1], default=None)

    def _count(self, header: bytes) -> int:
        return self.framing.frame_count(read_header(header).length)
