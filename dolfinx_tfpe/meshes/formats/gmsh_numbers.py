"""The sections of a Gmsh file, and the numbers in them, as text or binary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import InputError

_SECTION = re.compile(rb"\$(\w+)[ \t]*(?:\r?\n|\r)")
_TOO_FEW = "it holds fewer numbers than it announces"


def sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(content, position):
        end = re.compile(rb"\$(?i:End" + start[1] + rb")").search(content, start.end())
        if end is None:
            raise InputError(f"is truncated: its ${start[1].decode()} section does not end")
        yield start[1].decode().lower(), content[start.end() : end.start()]
        position = end.end()


@dataclass(frozen=True)
class Format:
    """The encoding of a file, from its $MeshFormat.

    Attributes:
        order: That of a binary file's bytes, as NumPy spells it. None for text.
        size: The bytes in a count of a binary file.
    """

    version: float
    order: str | None
    size: int

    @classmethod
    def of(cls, body: bytes) -> "Format":
        version, is_binary, size = map(float, body.split()[:3])
        if version not in (2, 2.1, 2.2, 4.1):
            raise InputError(f"is in Gmsh format {version:.1f}: save it as 4.1 or 2.2")
        if is_binary and size not in ((8,) if version < 4 else (4, 8)):
            raise InputError(f"has the data size {size:g}, which is not supported: save it as text")
        little = body.partition(b"\n")[2].startswith(b"\x01")
        return cls(version, ("<" if little else ">") if is_binary else None, int(size))


class Numbers:
    """The numbers of one section, in order. Their kinds are "i4", "f8" and "size"."""

    def __init__(self, body: bytes, layout: Format) -> None:
        self.order, self._size, self._body, self._at = layout.order, layout.size, body, 0
        self._values = np.zeros(0) if self.order else np.array(body.split(), dtype=float)

    def take(self, kind: str, count: int) -> np.ndarray:
        if self.order:
            stored = f"i{self._size}" if kind == "size" else kind
            values = self.records(np.dtype(self.order + stored), count)
        else:
            values = self._values[self._at : self._at + count]
            if len(values) != count:
                raise ValueError(_TOO_FEW)
            self._at += count
        return values.astype(float if kind == "f8" else np.int64)

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        if not 0 <= count * dtype.itemsize <= len(self._body) - self._at:
            raise ValueError(_TOO_FEW)
        self._at += count * dtype.itemsize
        return np.frombuffer(self._body, dtype, count, self._at - count * dtype.itemsize)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def ahead(self, count: int) -> np.ndarray:
        """Up to so many of the coming integers, which stay to be taken."""
        if not self.order:
            return self._values[self._at : self._at + count]
        count = min(count, (len(self._body) - self._at) // 4)
        return np.frombuffer(self._body, f"{self.order}i4", count, self._at)

    def run_length(self, width: int, columns: slice) -> int:
        """How many of the coming records agree with the first in these columns, up to a limit."""
        ahead = self.ahead(4096 * width)
        records = ahead[: len(ahead) // width * width].reshape(-1, width)[:, columns]
        if not len(records):
            raise ValueError(_TOO_FEW)
        return int(np.append((records == records[0]).all(axis=1), False).argmin())

    def finish(self) -> None:
        if self._body[self._at :].strip() if self.order else self._at != len(self._values):
            raise ValueError("it holds more numbers than it announces")


def counted(body: bytes, layout: Format) -> tuple[int, Numbers]:
    """The size with which a section of format 2 starts, and the numbers after it."""
    count = re.match(rb"\s*(\d+)[ \t]*\r?\n?", body)
    if count is None:
        raise ValueError("a section does not start with its size")
    return int(count[1]), Numbers(body[count.end() :], layout)
