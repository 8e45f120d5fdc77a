"""A factory's call in words, and a fingerprint of its input, which a fit keeps.

The digests are part of the saved format: a later release must give the same ones for the same
input. They ignore the order of rows and columns, the last bits of a number, and any column that
the call does not name.
"""

import dataclasses
import hashlib
import os
import re
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array
from sae_pymc.inputs.frames import to_pandas
from sae_pymc.inputs.population_source import is_dask, is_lazy
from sae_pymc.inputs.smoothed import ESTIMATED_SIZE

TABLES = ("data", "population")
UNKNOWN = "unknown"
"""The digest of what could not be read cheaply."""
ROWS = "rows of "
"""How the name begins of a digest that is of no single column."""

_LATER = ("benchmarked", "ratio")
_LONGEST = 200
_LOST_BITS = np.uint64(24)  # which leaves eight digits
_ODD = np.uint64(0x9E3779B97F4A7C15)


def written(value: Any) -> str:
    """An argument as text that is the same in every process. A long one ends in a digest."""
    text = _text(value)
    if len(text) <= _LONGEST or isinstance(value, str):
        return text
    return f"{text[:_LONGEST]}... [{_digest(text):016x}]"


def _text(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.8g}"
    if value is None or isinstance(value, str | int):
        return repr(value)
    if isinstance(value, pd.DataFrame):
        value = dict(value.items())
    if isinstance(value, Mapping | pd.Series):
        return "{" + ", ".join(sorted(f"{_text(k)}: {_text(v)}" for k, v in value.items())) + "}"
    if isinstance(value, list | tuple | pd.Index | np.ndarray):
        return f"[{', '.join(map(_text, value))}]"
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        texts = [(x.name, _text(getattr(value, x.name)), _text(x.default)) for x in fields]
        given = [f"{name}={own}" for name, own, usual in texts if own != usual]
        return f"{type(value).__name__}({', '.join(given)})"
    if callable(value):
        return str(getattr(value, "__qualname__", type(value).__name__))
    return str(value)


def call_text(call: Mapping[str, str]) -> str:
    """Such as "fay_herriot(formula='y ~ x', area='county')", without the tables."""
    arguments = {name: text for name, text in call.items() if name not in ("factory", *_LATER)}
    text = f"{call['factory']}({', '.join(f'{name}={text}' for name, text in arguments.items())})"
    return ", then ".join([text, *(f"{name}({call[name]})" for name in _LATER if name in call)])


def fingerprint(
    tables: Mapping[str, Any], area: list[str], call: Iterable[str], pairs: Iterable[pd.DataFrame]
) -> dict[str, str]:
    """A digest for each column in use, under names such as "data: income"."""
    found, mentioned = {}, " ".join([*call, ESTIMATED_SIZE])
    has_run = bool(re.search(r"\+\s*\.\.\.\s*\+", mentioned))  # which may hold any column
    for role, table in tables.items():
        if is_lazy(table):
            found[role] = _of_files(table)
            continue
        frame = to_pandas(table, role)
        used = [name for name in frame.columns if has_run or _is_named(str(name), mentioned)]
        found |= {f"{role}: {name}": x for name, x in _of_columns(frame, area, used).items()}
    for number, graph in enumerate(pairs):
        first, second = (_mixed(_values(graph[end])) for end in ("area", "neighbour"))
        found[f"neighbours {number + 1}" if number else "neighbours"] = _sum(_mixed(first + second))
    return found


def short(digests: Mapping[str, str]) -> str:
    """One code for a whole fingerprint."""
    return f"{_digest(repr(sorted(digests.items()))):016x}"


def _is_named(name: str, call: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(repr(name)[1:-1])}(?!\w)", call))


def _of_files(source: Any) -> str:
    """The bytes stand for a population on disk, since reading them costs least."""
    names = [source] if isinstance(source, str | os.PathLike) else getattr(source, "files", [])
    roots = [Path(name).expanduser() for name in (() if is_dask(source) else names)]
    paths = [path for root in roots for path in (root, *sorted(root.rglob("*"))) if path.is_file()]
    checksum = 0
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(1 << 22):
                checksum = zlib.crc32(block, checksum)
    return f"{checksum:08x}" if paths else UNKNOWN


def _of_columns(frame: pd.DataFrame, area: list[str], used: list[Any]) -> dict[str, str]:
    """Each value is tied to its area. The last digest ties it to the rest of its row."""
    key = np.zeros(len(frame), np.uint64)
    for name in area:
        if name in frame:
            key = _mixed(key + _labels(frame[name]))
    found, rows = {ROWS + "areas": _sum(key)}, key.copy()
    names = sorted(set(used) - set(area), key=str)
    for name in names:
        own = _mixed(key + _values(frame[name]))
        found[str(name)] = _sum(own)
        rows *= _ODD
        rows += own
    return found | {f"{ROWS}{list(map(str, names))}": _sum(_mixed(rows))}


def _values(column: pd.Series) -> Array:
    if column.dtype.kind not in "biuf":
        return _labels(column)
    numbers = column.to_numpy(float, na_value=np.nan) + 0.0  # which turns -0 into 0
    numbers[np.isnan(numbers)] = np.nan  # it has several spellings
    bits = numbers.view(np.uint64)
    bits += np.uint64(1) << (_LOST_BITS - np.uint64(1))
    return np.right_shift(bits, _LOST_BITS, out=bits)


def _labels(column: pd.Series) -> Array:
    codes, labels = pd.factorize(column)
    return np.array([*(_digest(str(label)) for label in labels.tolist()), 0], np.uint64)[codes]


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest())


def _mixed(values: Array) -> Array:
    """Each bit of the result depends on all bits of the value."""
    values = values * _ODD
    values ^= values >> np.uint64(32)
    values *= _ODD
    values ^= values >> np.uint64(29)
    return values


def _sum(values: Array) -> str:
    return f"{int(values.sum(dtype=np.uint64)):016x}"
