"""Files that store each column's type: what they share, and Parquet as a table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sae_pymc._types import Array, IntArray
from sae_pymc.files.columns import Column, Kind, convert, without_sentinels
from sae_pymc.files.parquet import ParquetSource, as_frame
from sae_pymc.files.request import Request

TEXT_OPTIONS = ("sheet", "header_row", "first_row", "last_row", "separator")


class TypedTable:
    """A table without a header row, whose rows are counted from 1 as its own program shows them."""

    request: Request
    names: list[str]
    rows: IntArray

    def stored(self, names: list[str], request: Request) -> pd.DataFrame:
        """Some columns, as the file has them."""
        raise NotImplementedError

    def read(self, kinds: dict[str, Kind]) -> dict[str, Any]:
        frame = self.stored(list(kinds), self.request)
        self.rows = np.arange(1, len(frame) + 1)
        return {name: self.column(frame[name], kind) for name, kind in kinds.items()}

    def column(self, values: pd.Series, kind: Kind) -> Any:
        return settle(values, kind, self.request.for_column(str(values.name)))

    def overview(self) -> pd.DataFrame:
        """Every column, read without complaint, in which to look for a total."""
        return self.stored(self.names, replace(self.request, quiet=True, remarks=[]))


class ParquetTable(TypedTable):
    """A Parquet file, or a folder of them."""

    def __init__(self, request: Request) -> None:
        request.refuse("Parquet", *TEXT_OPTIONS, "encoding")
        self.request = request
        self.source = ParquetSource(request)
        self.names = self.source.names

    def stored(self, names: list[str], request: Request) -> pd.DataFrame:
        batches = list(self.source.batches(names))
        return as_frame(pa.Table.from_batches(batches, self.source.schema_of(names)))


def is_whole(values: Array) -> bool:
    return bool(np.all((np.abs(values) < 2**53) & (values == np.round(values))))


def settle(values: pd.Series, kind: Kind, request: Request) -> Array | pd.Series:
    """Keep the stored type, unless the caller asks for another or text is plainly numbers."""
    if values.dtype.kind in "iuf" and kind != "text":
        return without_sentinels(values.to_numpy(), request)
    if kind is None and isinstance(values.dtype, pd.CategoricalDtype):
        missing = [level for level in values.cat.categories if str(level) in request.missing]
        return values.cat.remove_categories(missing)
    if kind is None and pd.api.types.infer_dtype(values) != "string":
        return values
    if isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        values = values.astype(str).where(values.notna())
    if values.dtype.kind == "f" and is_whole(values.dropna().to_numpy()):
        values = values.astype("Int64")
    try:
        cells = pa.chunked_array([pa.array(values).cast(pa.string()).fill_null("")])
    except pa.ArrowException:
        raise request.error(f"column '{values.name}' holds neither numbers nor text.") from None
    # Digits stored as text are codes, but fractions are numbers that a stray word kept as text.
    fractions = pc.match_substring_regex(cells[:10_000], r"^\s*-?[0-9]+[.,][0-9]+\s*$")
    if kind is None and not pc.any(fractions).as_py():
        kind = "text"
    return convert(Column(str(values.name), cells, np.arange(1, len(values) + 1), request), kind)
