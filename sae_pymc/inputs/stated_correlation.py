"""How a table says that its sampling errors are correlated.

`direct` writes the column `COLUMN`, which survives a file and a merge. A cell such as
"outcome@1=-0.4,1; year@2=0.6,0.3" has, for each domain column, the row's position along it and
then its line of a matrix, or the correlations at lags 1, 2 and so on. Positions, unlike labels,
still hold when outcomes are renamed or some years are left out.
"""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.errors import InputError
from sae_pymc.inputs.areas import AreaTable

COLUMN = "sampling_correlation"
_PART = re.compile(r"\s*([^;]+?)(?:@(\d+))?=((?:-?\d*\.?\d+,)*-?\d*\.?\d+)(?:;|$)")
_DIGITS = 5


class Part(NamedTuple):
    """What some ``rows`` say of one column."""

    rows: Mask
    position: int
    line: Array


def as_text(name: str, position: IntArray, correlations: Array) -> Array:
    """A part of each row's cell. ``correlations`` is a matrix, or has one for each lag."""
    values = np.round(correlations, _DIGITS).clip(-1, 1 - 10.0**-_DIGITS) + 0.0
    if values.ndim == 2:
        np.fill_diagonal(values, 1)
    present, own = np.unique(position, return_inverse=True)
    lines = [values[at] if values.ndim == 2 else values for at in present]
    numbers = [",".join(np.format_float_positional(x, trim="-") for x in line) for line in lines]
    return np.array([f"{name}@{at}={x}" for at, x in zip(present, numbers, strict=True)])[own]


def stated_columns(areas: AreaTable) -> dict[str, list[Part]]:
    """What the cells say of each domain column that the table still runs over."""
    if COLUMN not in areas.attributes:
        return {}
    codes, cells = areas.attributes[COLUMN].factorize()
    domains, parts = areas.labels.to_frame(index=False), defaultdict(list)
    for code, cell in enumerate(cells):
        for name, position, numbers in _PART.findall(str(cell)):
            line = np.array(numbers.split(","), float)
            parts[name].append(Part(codes == code, int(position or 0), line))
    named = {name if name in domains else _renamed(domains, x): x for name, x in parts.items()}
    return {name: x for name, x in named.items() if name and domains[name].nunique() > 1}


def stated_correlation(areas: AreaTable, without: Collection[str]) -> dict[str, Any]:
    """The same as a ``sampling_correlation``."""
    found: dict[str, Any] = {}
    for name, parts in stated_columns(areas).items():
        if name not in without:
            is_matrix = all(at < len(line) and line[at] == 1 for _, at, line in parts)
            found[name] = _matrix(areas.attributes[name], parts) if is_matrix else _lags(parts)
    return found


def _renamed(domains: pd.DataFrame, parts: list[Part]) -> str | None:
    """The column whose values are the positions, under other names."""
    position = np.select([rows for rows, _, _ in parts], [at for _, at, _ in parts], -1)
    stated, own = domains[position >= 0], position[position >= 0]
    count = len(np.unique(own))
    for name, values in stated.items():
        if 1 < count == values.nunique() == len(set(zip(values, own, strict=True))):
            return str(name)
    return None


def _lags(parts: list[Part]) -> list[float]:
    """Tables that were made apart and stacked have their average."""
    longest = max(len(line) for _, _, line in parts)
    lines = [np.pad(line, (0, longest - len(line))) for _, _, line in parts]
    lags = np.average(lines, 0, [rows.sum() for rows, _, _ in parts])
    step = np.gcd.reduce(np.diff([at for _, at, _ in parts]), initial=0) or 1
    return np.round(lags[step - 1 :: step], _DIGITS).tolist() or [0.0]


def _matrix(values: pd.Series, parts: list[Part]) -> pd.DataFrame:
    """A label whose rows say nothing, as those of another survey, is uncorrelated."""
    labels = pd.Index(values.unique().tolist(), tupleize_cols=False)
    pairs = sorted({(at, x) for rows, at, _ in parts for x in labels.get_indexer(values[rows])})
    positions, own = np.array(pairs).T
    is_alike = len({len(line) for _, _, line in parts}) == 1
    if not (is_alike and len(set(positions)) == len(set(own)) == len(pairs)):
        raise InputError(
            f"The column '{COLUMN}' comes from tables with different values of '{values.name}'. "
            "Make the table in one call of sae.direct, or give sampling_correlation= yourself."
        )
    matrix = np.eye(len(labels))
    for position, label in pairs:
        lines = np.array([line for _, at, line in parts if at == position])
        matrix[label, own] = lines.mean(0)[positions]
    return pd.DataFrame((matrix + matrix.T) / 2, labels, labels)
