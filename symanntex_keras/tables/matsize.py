"""Check the sizes that a .mat file claims, before SciPy believes them."""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice

import numpy as np

from symanntex_keras.tables import source
from symanntex_keras.tables.source import check_shape, check_unpacked

MAT_HEADER = 128

# The format's types of element.
_ARRAY = 14
_COMPRESSED = 15
# Its classes of array: cells, structures and objects; and sparse and opaque ones.
_CONTAINERS = (1, 2, 3)
_UNSIZED = (5, 17)


def check_mat_size(contents: bytes) -> None:
    """SciPy allocates whatever an array claims, so hold each to the bytes that it really has."""
    order = "<" if contents[126:MAT_HEADER] == b"IM" else ">"
    total, count = 0, 0
    for kind, element in _elements(memoryview(contents)[MAT_HEADER:], order):
        pending = [(kind, element)]
        if kind == _COMPRESSED:
            room = source.MAX_BYTES - total + 1
            element = memoryview(zlib.decompressobj().decompress(element, room))
            pending = list(islice(_elements(element, order), 1))
        check_unpacked(total := total + len(element))
        while pending:
            kind, element = pending.pop()
            if kind == _ARRAY and len(element):
                inner = _members(element, order)
                check_shape(count := count + len(inner), 1)
                pending += inner


def _members(array: memoryview, order: str) -> list[tuple[int, memoryview]]:
    """The arrays within one, such as its cells."""
    parts = _elements(array, order)
    flags, sizes = (next(parts, (0, array[:0]))[1] for _ in range(2))
    if len(flags) < 4:
        raise ValueError("it is damaged")
    kind = struct.unpack_from(f"{order}I", flags)[0] & 0xFF
    if kind not in _UNSIZED:
        claimed = math.prod(np.frombuffer(sizes, f"{order}u4", min(len(sizes) // 4, 32)).tolist())
        if claimed > len(array):
            raise ValueError(f"an array claims {claimed:,} cells, but has {len(array):,} bytes")
        if kind in _CONTAINERS:
            check_shape(claimed, 1)
    return [part for part in islice(parts, source.MAX_LINES + 1) if part[0] == _ARRAY]


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    place = 0
    while place + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        if kind >> 16:  # Up to four bytes share one word with their size.
            yield kind & 0xFFFF, data[place + 4 : place + 4 + (kind >> 16)]
            size = 0
        else:
            yield kind, data[place + 8 : place + 8 + size]
        place += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
