"""The record of finished work inside an unfinished sketch."""

import re
import struct
import zlib
from dataclasses import astuple, fields
from typing import NamedTuple

import numpy as np

from streamjl.files.base import Files
from streamjl.kernels.compile import Array
from streamjl.sources.base import Tally

WORK = ".work"
_HEADER = struct.Struct(f"<{len(fields(Tally))}Q")


class Stretch(NamedTuple):
    """Consecutive tasks, whose results have been joined."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def key(self) -> str:
        return f"{WORK}/{self.start}-{self.stop}"


def record(files: Files, stretch: Stretch, tally: Tally, arrays: list[Array]) -> None:
    """Note a stretch as done, with its partial sums if it ends inside a band of vectors."""
    parts = [_HEADER.pack(*astuple(tally)), *(a.astype("<f8", copy=False).data for a in arrays)]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)  # type: ignore[arg-type]
    files.write(stretch.key, b"".join([*parts, struct.pack("<I", checksum)]))  # type: ignore[list-item]


def recall(files: Files, stretch: Stretch) -> tuple[Tally, Array] | None:
    """What was recorded, with the arrays run together; None if it is absent or damaged."""
    data = files.read(stretch.key)
    if data is None or len(data) < _HEADER.size + 4:
        return None
    body = memoryview(data)[:-4]
    if (zlib.crc32(body),) != struct.unpack("<I", bytes(data[-4:])):
        return None
    return Tally(*_HEADER.unpack_from(body)), np.frombuffer(body[_HEADER.size :], "<f8")


def _recorded(files: Files) -> list[Stretch]:
    matches = (re.fullmatch(r"(\d+)-(\d+)", name) for name in files.names(WORK))
    return [Stretch(int(match[1]), int(match[2])) for match in matches if match]


def keep_only(files: Files, stretches: list[Stretch]) -> None:
    """Remove every other record: those that are damaged, void, or contained in a larger one."""
    for stretch in set(_recorded(files)) - set(stretches):
        files.delete(stretch.key)


def finished(files: Files) -> list[Stretch]:
    """The recorded stretches that no other contains, in order."""
    outermost: list[Stretch] = []
    for stretch in sorted(_recorded(files), key=lambda s: (s.start, -s.stop)):
        if not outermost or stretch.start >= outermost[-1].stop:
            outermost.append(stretch)
    return outermost
