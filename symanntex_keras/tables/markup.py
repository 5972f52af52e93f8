"""Read from a worksheet's XML what openpyxl's streaming reader omits: size, merges, formulas."""

import io
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field
from xml.parsers import expat

from symanntex_keras.tables.source import check_cells, check_shape

# No spreadsheet program writes a longer row, even of cells that have only a format.
MAX_ROW_CELLS = 16_384


@dataclass
class Markup:
    """One part of a workbook.

    Attributes:
        merged: Ranges such as `B1:D1`.
        uncalculated: Cells such as `C2` that have a formula and no value.
    """

    merged: list[str] = field(default_factory=list)
    uncalculated: list[str] = field(default_factory=list)
    _rows: int = 0
    _cells: int = 0
    _in_row: int = 0
    _cell: dict[str, str] = field(default_factory=dict)
    _tag: str = ""
    _awaited: bool = False

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self._tag = name.rpartition(":")[2]
        if self._tag == "c" and self._rows:
            self._cell, self._awaited = attributes, False
            self._in_row += 1
            if self._in_row > MAX_ROW_CELLS:
                raise ValueError(f"a row has more cells than the limit of {MAX_ROW_CELLS:,}")
        elif self._tag == "row":
            self._rows, self._cells = self._rows + 1, self._cells + self._in_row
            self._in_row = 0
            check_shape(self._rows, 1)
            check_cells(self._cells)
        elif self._tag == "f" and self._rows and self._cell.get("t") != "str" and "r" in self._cell:
            self.uncalculated.append(self._cell["r"])
            self._cell, self._awaited = {}, True
        elif self._tag == "mergeCell" and "ref" in attributes:
            self.merged.append(attributes["ref"])

    def text(self, text: str) -> None:
        if self._awaited and self._tag == "v" and text.strip():
            self.uncalculated.pop()
            self._awaited = False


def read_markup(contents: bytes) -> dict[str, Markup]:
    """By the part's name. A part past the limits is refused before any of it is held in memory."""
    parts = {}
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        for name in archive.namelist():
            parts[name] = markup = Markup()
            parser = expat.ParserCreate()
            parser.StartElementHandler, parser.CharacterDataHandler = markup.start, markup.text
            # Pictures are not XML, and a damaged sheet is reported later by openpyxl.
            with archive.open(name) as part, suppress(expat.ExpatError):
                parser.ParseFile(part)
    return parts
