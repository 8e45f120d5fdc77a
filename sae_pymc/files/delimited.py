"""Delimited text to a grid: Python's parser for the irregular ends, Arrow's for the long middle."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pyarrow as pa
from pyarrow import csv as arrow_csv

from sae_pymc.files.cells import BLANKS, is_number
from sae_pymc.files.decoding import as_utf8, is_wide
from sae_pymc.files.grid import Grid, Rows
from sae_pymc.files.request import Request

TOP_BYTES = 200_000
BLOCK_BYTES = 4_000_000
BOTTOM_BYTES = 30_000

_NOT_TABLES = {
    "a web page or XML": rb"\s*<(?:!doctype|html|\?xml|table)",
    "JSON": rb'\s*(?:\[\s*[\[{]|\{\s*")',
    "a PDF document": rb"%PDF-",
}


def delimited_grid(data: bytes, request: Request) -> Grid:
    request.refuse("a text file", "sheet")
    for kind, start in _NOT_TABLES.items():
        if re.match(start, data, re.IGNORECASE):
            raise request.error(f"this is {kind}, not a table. Save the table as CSV or Excel.")
    if not is_wide(data, request):
        _refuse_binary(data, request)
    data = as_utf8(data, request)
    _refuse_binary(data, request)
    newline = b"\n" if b"\n" in data[:TOP_BYTES] else b"\r"
    top_end = _block_end(data, 0, TOP_BYTES, newline)
    if len(data) - top_end < 2 * BOTTOM_BYTES:
        top_end = len(data)
    text = data[:top_end].decode()
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text = text[declared.end() :]
    separator = request.separator or (declared[1] if declared else _detect_separator(text))
    top = _parse(text, separator, request, 1)
    if _has_row_names(text, top):
        top[0].insert(0, "")

    def rest(width: int) -> Iterator[Rows | pa.Table]:
        start, row = top_end, len(top) + 1
        while start < len(data):
            room = len(data) - start - BOTTOM_BYTES
            size = min(BLOCK_BYTES, room) if room > BOTTOM_BYTES else len(data)
            end = _block_end(data, start, size, newline)
            piece = data[start:end]
            block = _parse_regular(piece, separator, width, newline) if end < len(data) else None
            if block is None:
                block = _parse(piece.decode(), separator, request, row)
            yield block
            start, row = end, row + len(block)

    return Grid(top, rest, separator)


def _refuse_binary(data: bytes, request: Request) -> None:
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > 2:
        raise request.error(
            "this is a binary file: not text, nor an Excel, Parquet, dBase, Stata, SPSS or SAS "
            "file. Save it as CSV."
        )


def _block_end(data: bytes, start: int, size: int, newline: bytes) -> int:
    """The first line end after ``size`` bytes that is outside quotes."""
    end = data.find(newline, start + size) + 1
    quotes = data.count(b'"', start, end) if data.find(b'"', start, end) >= 0 else 0
    # A lone quote, as in 5" pipe, never closes: stop looking further than any cell could reach.
    limit = end + csv.field_size_limit()
    while quotes % 2 and 0 < end < limit:
        previous, end = end, data.find(newline, end) + 1
        quotes += data.count(b'"', previous, end)
    return end or len(data)


def _records(text: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline="")
    tidy = (line.strip() for line in lines) if separator == " " else lines
    for record in csv.reader(tidy, delimiter=separator, skipinitialspace=True):
        yield [cell.strip(BLANKS) for cell in record]


def _parse(text: str, separator: str, request: Request, first_row: int) -> Rows:
    rows: Rows = []
    try:
        for row in _records(text, separator):
            if any(_holds_rows(cell, separator) for cell in row if "\n" in cell or "\r" in cell):
                raise csv.Error
            rows.append(row)
    except csv.Error:
        raise request.error(
            f'row {first_row + len(rows)} opens a quotation mark (") that it does not close, '
            "which would swallow the rows below it. Close or remove the mark."
        ) from None
    return rows


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether a cell of several lines has taken in rows of data, rather than being prose."""
    lines = [line.split(separator) for line in cell.splitlines()[1:]]
    return any(len(fields) > 1 and any(map(_is_bare_number, fields)) for fields in lines)


def _is_bare_number(field: str) -> bool:
    return not field.startswith(" ") and is_number(field)


def _parse_regular(piece: bytes, separator: str, width: int, newline: bytes) -> pa.Table | None:
    """Parse at full speed, or return None where the two parsers might differ."""
    has_quotes = b'"' in piece
    if separator == " " or (has_quotes and f'{separator} "'.encode() in piece):
        return None
    names = [str(position) for position in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(piece),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(piece)),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    return None if has_quotes and len(table) != piece.count(newline) else table


def _detect_separator(text: str) -> str:
    """The separator that cuts the most rows into the same number of cells."""
    alike = {separator: _alike_rows(text, separator) for separator in "\t;|,"}
    for separator in "\t;|":
        # Decimal commas and prose also line up, so a rarer separator that isolates numbers wins.
        rows = alike[separator]
        isolating = [row for row in rows if any(map(is_number, row)) and not row[0].endswith(",")]
        if len(isolating) == len(rows) < len(alike[","]) and _all_rows_alike(text, alike[","]):
            continue  # it is inside labels, and absent from a header that commas divide
        if 2 * len(isolating) >= max(len(rows), len(alike[","]) - 1, 1):
            return separator
    best = max(alike, key=lambda separator: len(alike[separator]))
    if len(alike[best]) < 2:
        spaced = _alike_rows(text, " ")
        lines = sum(bool(line.strip()) for line in text.splitlines()[:200])
        if len(spaced) == lines > 1 and all(any(map(is_number, row)) for row in spaced[1:]):
            return " "
        if len(spaced) == lines - 1 > 1 and _has_row_names(
            text, [*islice(_records(text, " "), 200)]
        ):
            return " "
    return best if alike[best] else ","


def _has_row_names(text: str, rows: Rows) -> bool:
    """Whether the header lacks a cell above the first column, as R's ``write.table`` leaves it.

    R puts the rows' names in quotes. Without those, they must be the header's, as in a matrix.
    """
    header, *body = [row for row in rows[:200] if any(row)] or [[]]
    if len(body) < 2 or header != rows[0] or not any(row[-1] for row in body):
        return False
    if len(header) < 2 or {len(row) for row in body} != {len(header) + 1}:
        return False
    are_quoted = all(line.startswith('"') for line in text.splitlines()[:200] if line.strip())
    return are_quoted or [row[0] for row in body] == header[: len(body)]


def _all_rows_alike(text: str, alike: Rows) -> bool:
    return len(alike) == sum(map(any, islice(_records(text, ","), 200)))


def _alike_rows(text: str, separator: str) -> Rows:
    """Of the first rows, those with the most usual number of cells above one."""
    try:
        rows = [row for row in islice(_records(text, separator), 200) if len(row) > 1]
    except csv.Error:
        return []
    widths = Counter(map(len, rows))
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    return [row for row in rows if len(row) == usual]
