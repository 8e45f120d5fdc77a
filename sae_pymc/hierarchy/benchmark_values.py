"""The numbers, mappings and tables in a `Benchmark`, as arrays with a value for each region."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, Mask
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import Columns, match_domains, unique_domains
from sae_pymc.inputs.frames import numbers, require_columns
from sae_pymc.inputs.outcomes import OUTCOME


def given_figures(
    value: Any, by: Columns | None, areas: AreaTable, labels: pd.Index, divisor: Array, gaps: bool
) -> Array:
    """The user's figures as means. With ``gaps``, NaN for a region that has none."""
    columns, has_shares = [] if by is None else list(labels.names), areas.categories is not None
    if isinstance(value, pd.DataFrame):
        if has_shares and not columns and OUTCOME in value and not value[OUTCOME].is_unique:
            raise InputError("The table of figures has several regions. Name their column in by=.")
        value = _of_direct_table(value, [*columns, OUTCOME] if has_shares else columns)
    if has_shares and isinstance(value, pd.Series) and value.index.nlevels > len(columns) > 0:
        value = dict(value.unstack().dropna(how="all").iterrows())
    entries = _by_region(value, by, labels, "figure", gaps)
    figure = np.full((len(labels), *areas.direct.shape[1:]), np.nan)
    for position, entry in enumerate(entries):
        if not (gaps and pd.api.types.is_scalar(entry) and pd.isna(entry)):
            figure[position] = _figure(entry, areas.categories, divisor[position])
    return figure


def _of_direct_table(table: pd.DataFrame, by: list[str]) -> Any:
    """The figures in a table from `direct`."""
    if by and list(table.index.names) == by:
        table = table.reset_index()
    require_columns(table.columns, [*by, "direct"], "table of figures")
    if not by and len(table) != 1:
        raise InputError(
            f"The table of figures has {len(table):,} rows. Name its column of regions with by=."
        )
    labels = unique_domains(table, by, "table of figures") if by else None
    figures = numbers(table, "direct", labels, "table of figures", allow_missing=True)
    return pd.Series(figures, labels) if by else figures[0]


def _number(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) < 1e100:
        by_region = isinstance(value, Mapping | pd.Series)
        advice = " Name the column of regions with by=." if by_region else ""
        raise InputError(
            f"A benchmark's {what} must be a finite number, not {value!r:.60}.{advice}"
        )
    return float(value)


def _in_order(
    mapping: Any, labels: pd.Index, kind: str, what: str, gaps: bool = False
) -> list[Any]:
    """The values of a mapping, one for each label. With ``gaps``, None where there is none."""
    keys, values = [key for key, _ in mapping.items()], [value for _, value in mapping.items()]
    wanted = pd.Index(keys, tupleize_cols=False)
    positions = match_domains(wanted, labels, f"{kind} of the benchmark", "the data")
    given = np.bincount(positions, minlength=len(labels))
    if (given > 1).any():
        raise InputError(
            f"The benchmark has more than one {what} for {listing(labels[given > 1])}."
        )
    if (given == 0).any() and not gaps:
        raise InputError(f"The benchmark has no {what} for {listing(labels[given == 0])}.")
    by_position = dict(zip(positions.tolist(), values, strict=True))
    return [by_position.get(position) for position in range(len(labels))]


def _by_region(
    value: Any, by: Columns | None, labels: pd.Index, what: str, gaps: bool
) -> list[Any]:
    if by is not None and isinstance(value, Mapping | pd.Series):
        return _in_order(value, labels, "Regions", what, gaps)
    if by is not None and what == "figure":
        raise InputError(f"With by={by!r}, give a mapping from each region to its figure.")
    return [value] * len(labels)


def _figure(entry: Any, categories: pd.Index | None, divisor: float) -> Any:
    if categories is None:
        return _number(entry, "figure") / divisor
    if not isinstance(entry, Mapping | pd.Series):
        raise InputError(f"The benchmark must map each of {listing(categories)} to its share.")
    shares = np.array(
        [_number(x, "share") for x in _in_order(entry, categories, "Categories", "share")]
    )
    if abs(shares.sum() / divisor - 1) > 1e-6:
        subject = "shares must sum to" if divisor == 1 else "totals must sum to the population,"
        raise InputError(f"The benchmark's {subject} {divisor:.10g}, not {shares.sum():.7g}.")
    return shares / shares.sum()


def uncertainty(
    given_se: Any,
    given_size: Any,
    by: Columns | None,
    labels: pd.Index,
    has_figure: Mask,
    figure: Array,
    divisor: Array,
    proportions: bool,
) -> tuple[Array, Array | None]:
    """Each figure's standard error, and for proportions the prior size that goes with it."""

    def per_region(value: Any, what: str) -> Array:
        entries = _by_region(value, by, labels, what, gaps=True)
        if (lacking := has_figure & np.array([entry is None for entry in entries])).any():
            raise InputError(f"The benchmark has no {what} for {listing(labels[lacking])}.")
        values = np.array([_number(entries[at], what) for at in np.flatnonzero(has_figure)])
        if (values < 0).any() or (what == "prior_size" and (values == 0).any()):
            raise InputError(f"A benchmark's {what} must be positive, not {values.min():g}.")
        return values

    # With several categories, an se speaks of the share that varies most.
    binomial = (figure * (1 - figure)).reshape(len(labels), -1).max(1)[has_figure]
    if given_size is not None:
        if not proportions:
            raise InputError("prior_size is for the count models. Here, give the figure an se.")
        prior_size = per_region(given_size, "prior_size")
        return np.sqrt(binomial / (prior_size + 1)), prior_size
    se = per_region(0.0 if given_se is None else given_se, "se") / divisor[has_figure]
    if not proportions or not se.any():
        return se, None
    if not se.all() or (se**2 >= binomial).any():
        raise InputError(
            "The se of a proportion p must lie strictly between 0 and sqrt(p (1 - p)) in every "
            "region. Is it in percentage points?"
        )
    return se, binomial / se**2 - 1
