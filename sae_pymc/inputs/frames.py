"""Frames of any library to pandas, and their columns to checked arrays."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd

from sae_pymc._types import Array, Mask, Table
from sae_pymc.errors import InputError, listing, suggestion, warn
from sae_pymc.files.codes import doubt_about
from sae_pymc.files.origin import Origin, origin_of

RowNames: TypeAlias = pd.Index | pd.Series | Sequence[object] | Origin | None
"""The area of each row, or its place in a file, for messages."""


def to_pandas(table: Table, what: str = "data") -> pd.DataFrame:
    """A pandas frame with a plain index. A named index becomes columns."""
    if not isinstance(table, pd.DataFrame):
        frame = nw.from_native(table, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        if not isinstance(frame, nw.DataFrame):
            raise InputError(
                f"The {what} must be a pandas or polars DataFrame, not {type(table).__name__}. "
                "sae.read_table reads a file."
            )
        table = pd.DataFrame({name: _to_pandas(frame[name]) for name in frame.columns})
    repeated = table.columns[table.columns.duplicated()]
    if len(repeated):
        raise InputError(f"The {what} has more than one column named {listing(repeated.unique())}.")
    if not len(table):
        raise InputError(f"The {what} has no rows.")
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return (table.reset_index(level=named) if named else table).reset_index(drop=True)


def _to_pandas(series: nw.Series) -> pd.Series:
    """Convert through NumPy, which every library of frames offers."""
    if series.dtype.is_nested():  # NumPy would make a matrix of it
        return pd.Series(series.to_list(), dtype=object)
    values = pd.Series(series.to_numpy())
    if isinstance(series.dtype, nw.Datetime) and series.dtype.time_zone:  # NumPy has them in UTC
        return pd.to_datetime(values, utc=True).dt.tz_convert(series.dtype.time_zone)
    if isinstance(series.dtype, nw.Enum):
        return values.astype(pd.CategoricalDtype(list(series.dtype.categories), ordered=True))
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        return series.to_native().to_pandas()  # with its order, if it has one
    return values.astype("category") if series.dtype == nw.Categorical else values


def require_columns(available: Iterable[object], names: Iterable[object], what: str) -> None:
    """Refuse a name that is not a column, offering the nearest."""
    available = list(available)
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"Expected the name of a column of the {what}, not {name!r:.60}.")
        if name not in available:
            raise InputError(f"The {what} has no column '{name}'. {suggestion(name, available)}")


def column(frame: pd.DataFrame, name: str, what: str = "data") -> pd.Series:
    require_columns(frame.columns, [name], what)
    return frame[name]


def where(bad: Mask, areas: RowNames = None) -> str:
    """Name the areas in which ``bad`` holds, or else the rows: a file's, or counted from 1."""
    if areas is None or isinstance(areas, Origin):
        rows = (np.flatnonzero(bad) + 1 if areas is None else areas.rows[bad]).tolist()
        place = ("rows " if len(rows) > 1 else "row ") + listing(rows).replace("'", "")
        return place if areas is None else f"{place} of {areas.file}"
    names = pd.unique(pd.Index(areas)[bad])
    return ("areas " if len(names) > 1 else "area ") + listing(names)


def refuse(bad: Mask, problem: str, areas: RowNames = None, advice: str = "") -> None:
    """Raise "<problem> in <areas>. <advice>" if ``bad`` holds anywhere."""
    if np.any(bad):
        raise InputError(f"{problem} in {where(bad, areas)}. {advice}".strip())


def numbers(
    frame: pd.DataFrame,
    name: str,
    areas: RowNames = None,
    what: str = "data",
    allow_missing: bool = False,
) -> Array:
    """A column as finite floats, or NaN where that is allowed. True and False are 1 and 0."""
    series = column(frame, name, what)
    areas = origin_of(frame, name) if areas is None else areas
    _warn_of_codes(frame, name)
    if series.dtype.kind in "mMc":
        raise InputError(f"Column '{name}' of the {what} holds {series.dtype}, not numbers.")
    if series.dtype.kind not in "biuf":
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        stray = (parsed.isna() & series.notna()).to_numpy()
        if stray.any():
            raise InputError(
                f"Column '{name}' of the {what} must hold numbers, but has "
                f"{listing(series[stray].unique(), 3)} in {where(stray, origin_of(frame, name))}."
            )
        series = parsed
    values = series.to_numpy(dtype=float, na_value=np.nan)
    # Beyond 1e100 the squares and products in a likelihood overflow.
    if not (values.min(initial=0) > -1e100 and values.max(initial=0) < 1e100):
        about = f"Column '{name}' of the {what}"
        refuse(np.isinf(values), f"{about} is infinite", areas)
        refuse(np.abs(values) >= 1e100, f"{about} is too large to compute with", areas)
        if not allow_missing:
            advice = "Fill the gaps or leave those rows out."
            refuse(np.isnan(values), f"{about} has missing values", areas, advice)
    return values


def _warn_of_codes(frame: pd.DataFrame, name: str) -> None:
    doubt = doubt_about(frame, name)
    if doubt is None or doubt.kind == "annotated":
        return
    advice = "If they mean no answer, read them as missing."
    if doubt.kind != "apart":
        advice = f"In a formula, C({name}) makes them categories."
    warn(f"{doubt.finding} They are used as numbers. {advice}", depth=4)


def nonnegative(
    frame: pd.DataFrame,
    name: str,
    areas: RowNames = None,
    what: str = "data",
    allow_missing: bool = False,
) -> Array:
    """`numbers` that are not below zero."""
    values = numbers(frame, name, areas, what, allow_missing)
    areas = origin_of(frame, name) if areas is None else areas
    refuse(values < 0, f"Column '{name}' of the {what} is negative", areas)
    return values
