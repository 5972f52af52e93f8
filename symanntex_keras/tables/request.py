"""What the user said of a table's columns and rows."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from symanntex_keras.checks import as_names
from symanntex_keras.tables.roles import match_name
from symanntex_keras.tables.sheet import Sheet

Names = str | Iterable[str] | None
Limit = float | Mapping[str, float] | None


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `read_table`."""

    time: str | None
    step: float | None
    states: Names
    inputs: Names
    targets: Names
    run: Names
    long: str | None
    replicates: Names
    sigma: Mapping[str, str] | None
    limit: Limit
    where: Mapping[str, Any]
    since: float | str | None
    until: float | str | None
    dates: str | None

    def __post_init__(self) -> None:
        # They are looked up more than once, which would exhaust an iterator.
        for role in ("states", "inputs", "targets", "run", "replicates"):
            if getattr(self, role) is not None:
                object.__setattr__(self, role, as_names(getattr(self, role)))

    def mentioned(self, sheet: Sheet, *roles: Names) -> set[str]:
        """The sheet's columns among these names. Others may yet come from reshaping it."""
        names = [part for role in roles for name in role or () for part in (name, *name.split(","))]
        return {found for name in names if (found := match_name(name, list(sheet.columns)))}

    def placed(self, sheet: Sheet) -> set[str]:
        """The sheet's columns to which the user gave a part."""
        single = [name for name in (self.time, self.long) if name]
        return self.mentioned(sheet, self.states, self.inputs, self.targets, self.run, single)
