"""dBase files, such as the table of attributes beside a shapefile.

A file is a header of 32 bytes, 32 more for each field, and records of a fixed length.
"""

import codecs
import re
import struct
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, takewhile

import numpy as np
import pandas as pd

from sae_pymc.files.decoding import as_utf8
from sae_pymc.files.layout import numbered_copies
from sae_pymc.files.request import Request
from sae_pymc.files.typed import TEXT_OPTIONS, TypedTable

_VERSIONS = b"\x03\x30\x31\x32\x43\x63\x83\x8b\xcb\xf5"
_BLOCK = 32
_HEADER = struct.Struct("<4xIHH")  # records, and the lengths of the header and of a record
_LANGUAGE_BYTE = 29
_END = ord("\r")  # of the list of fields
# The language bytes of each code page. 0x57 stands for whichever the writer's Windows had.
_LANGUAGES = {
    "cp437": "01 09 0B 0D 0F 11 15 18 19 1B", "cp850": "02 0A 0E 10 12 14 16 1A 1D 25 37",
    "cp852": "1F 22 23 40 64 87", "cp857": "6B 88", "cp860": "24", "cp861": "67", "cp863": "1C 6C",
    "cp865": "08 17 66", "cp866": "26 65", "cp737": "6A 86", "cp874": "50 7C", "cp932": "13 7B",
    "cp936": "4D 7A", "cp949": "4E 79", "cp950": "4F 78", "cp1250": "C8", "cp1251": "C9",
    "cp1252": "03 58 59", "cp1253": "CB", "cp1254": "CA", "cp1255": "7D", "cp1256": "7E",
    "cp1257": "CC", "mac_roman": "04", "mac_cyrillic": "96", "mac_latin2": "97", "mac_greek": "98",
}  # fmt: skip
_CODE_PAGES = {byte: page for page, text in _LANGUAGES.items() for byte in bytes.fromhex(text)}
_BINARY_NUMBERS = {("I", 4): "<i4", ("B", 8): "<f8"}  # FoxPro's
_TRUTH = dict.fromkeys("TtYy", True) | dict.fromkeys("FfNn", False)


@dataclass(frozen=True)
class _Field:
    kind: str
    start: int
    length: int


def is_dbase(data: bytes) -> bool:
    if len(data) <= 2 * _BLOCK or data[0] not in _VERSIONS:
        return False
    is_dated = data[2] <= 12 and data[3] <= 31
    return is_dated and 0 in data[:_BLOCK] and chr(data[_BLOCK + 11]).isupper()


class DbaseTable(TypedTable):
    def __init__(self, data: bytes, request: Request) -> None:
        request.refuse("a dBase file", *TEXT_OPTIONS)
        self.request, self._encoding = request, request.encoding or _encoding_beside(request)
        self._of_header = _CODE_PAGES.get(data[_LANGUAGE_BYTE])
        count, header, width = _HEADER.unpack_from(data)
        offsets = range(_BLOCK, min(header, len(data)) - _BLOCK, _BLOCK)
        blocks = [data[at : at + _BLOCK] for at in takewhile(lambda at: data[at] != _END, offsets)]
        fields = _fields(blocks, width)
        if not fields or len(data) < header + count * width:
            raise request.error("the dBase file is damaged or cut short.")
        names = self._decoded([block[:11].partition(b"\0")[0] for block in blocks], request)
        self._fields = dict(zip(numbered_copies(names), fields, strict=True))
        self.names = list(self._fields)
        records = np.frombuffer(data, np.uint8, count * width, header).reshape(count, width)
        self._records = records[records[:, 0] != ord("*")]
        if deleted := count - len(self._records):
            request.remark(f"left out {deleted:,} record(s) that are marked as deleted.")

    def _decoded(self, cells: list[bytes], request: Request) -> list[str]:
        lines = b"".join(
            b" ".join(cell.replace(b"\0", b" ").splitlines()) + b"\n" for cell in cells
        )
        # Writers of UTF-8 often leave their usual language byte in the header.
        is_utf8 = lines.decode(errors="ignore").encode() == lines and self._of_header == "cp1252"
        encoding = self._encoding or (None if is_utf8 else self._of_header)
        text = as_utf8(lines, replace(request, encoding=encoding)).decode()
        return [line.strip() for line in text.split("\n")[:-1]]

    def stored(self, names: list[str], request: Request) -> pd.DataFrame:
        return pd.DataFrame({name: self._values(name, request) for name in names})

    def _values(self, name: str, request: Request) -> pd.Series:
        field = self._fields[name]
        cells = self._records[:, field.start : field.start + field.length]
        if binary := _BINARY_NUMBERS.get((field.kind, field.length)):
            return pd.Series(np.ascontiguousarray(cells).view(binary).ravel())
        if field.kind not in "CNFLD":
            raise request.error(
                f"column '{name}' has the dBase type '{field.kind}', which cannot be read. Name "
                "the other columns, or save the table as CSV."
            )
        text = pd.Series(self._decoded([cell.tobytes() for cell in cells], request), dtype=object)
        if field.kind == "L":
            return text.map(_TRUTH)
        if field.kind == "D":
            return pd.to_datetime(text, format="%Y%m%d", errors="coerce")
        if field.kind in "NF":
            with suppress(ValueError):  # a stray word is reported with its row, as text is
                return pd.to_numeric(text.mask(text.str.fullmatch(r"\**|\.")))
        return text


def _fields(blocks: list[bytes], width: int) -> list[_Field]:
    """Empty if they do not fit a record, whose first byte says whether it is deleted.

    Clipper and FoxPro keep the high byte of a text's length where a number has its decimals.
    """
    short = [block[16] for block in blocks]
    long = [block[16] + 256 * block[17] * (chr(block[11]) == "C") for block in blocks]
    lengths = short if 1 + sum(short) == width else long
    if 1 + sum(lengths) > width:
        return []
    starts = accumulate(lengths, initial=1)
    return [
        _Field(chr(block[11]), start, length)
        for block, start, length in zip(blocks, starts, lengths, strict=False)
    ]


def _encoding_beside(request: Request) -> str | None:
    """That in a .cpg file, which may be a bare number: 1250, or ESRI's 88592 for ISO 8859-2."""
    for suffix in (".cpg", ".CPG"):
        with suppress(OSError, LookupError, ValueError):
            name = request.path.with_suffix(suffix).read_text("utf-8-sig").strip()
            name = re.sub(r"(?i)^(?:ISO\W?)?(?:8859\W?|2859(?=\d$))", "iso8859_", name)
            return codecs.lookup(re.sub(r"^(?:ANSI |OEM )?(?=\d+$)", "cp", name)).name
    return None
