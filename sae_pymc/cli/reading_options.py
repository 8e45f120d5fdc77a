"""The options that say how to read a file."""

from dataclasses import dataclass
from typing import Annotated

from sae_pymc.cli.declaring import column, option

_READING = "Reading FILE (for the other files, as in --sheet population:2020)"
_Repeated = list[str] | None


@dataclass(frozen=True)
class Reading:
    sheet: Annotated[_Repeated, option("A workbook's sheet.", "NAME", _READING)] = None
    header_row: Annotated[_Repeated, option("The row of column names.", "ROW", _READING)] = None
    first_row: Annotated[_Repeated, option("The first row of data.", "ROW", _READING)] = None
    last_row: Annotated[_Repeated, option("The last row of data.", "ROW", _READING)] = None
    decimal: Annotated[_Repeated, option("The decimal mark: . or ,", "MARK", _READING)] = None
    separator: Annotated[_Repeated, option("Such as ; or tab.", "MARK", _READING)] = None
    encoding: Annotated[_Repeated, option("Such as cp1250.", "NAME", _READING)] = None
    missing: Annotated[
        _Repeated,
        option(
            "A cell, code or label that means no value; age=99 in one column.", "CELL", _READING
        ),
    ] = None
    text: Annotated[_Repeated, column("Read it as labels.", _READING)] = None
    periods: Annotated[
        _Repeated,
        option(
            "How to read a column of time that has two readings, in every file: date=day-first, "
            "or month-first, months, quarters, halves, iso-weeks, epi-weeks or years.",
            "READING",
            _READING,
        ),
    ] = None
    numbers: Annotated[_Repeated, column("Read it as numbers.", _READING)] = None
