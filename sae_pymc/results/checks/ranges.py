"""Do the estimates stay where the data plainly are? A linear model knows no bounds."""

import numpy as np
import pandas as pd

from sae_pymc._types import Array
from sae_pymc.errors import listing, rounded
from sae_pymc.inputs.outcomes import about
from sae_pymc.inputs.smoothed import DIRECT_COLUMNS
from sae_pymc.results.checks.finding import Finding
from sae_pymc.results.checks.survey import some_draws
from sae_pymc.results.estimates import summarise
from sae_pymc.results.record import Record
from sae_pymc.results.selection import each_outcome

_FEWEST_VALUES = 8
# The share of the posterior, over all areas, that may lie outside. A linear model of skewed amounts
# spills a little below zero and is still sound; shares and rates that come near their bound get
# less room.
_MOST_OUTSIDE_NEAR_BOUND = 0.003
_MOST_OUTSIDE = 0.12
_MOST_DISPERSION = 3.0


def outside_range(record: Record) -> list[Finding]:
    """Estimates or intervals where the data never go. Each outcome's data have their own range."""
    if record.likelihood is not None and record.likelihood.per_unit:
        return [_outside_range(record)]
    found = [(name, _outside_range(part)) for name, _, part in each_outcome(record)]
    return [Finding(about(name, text), serious) for name, (text, serious) in found]


def _outside_range(record: Record) -> Finding:
    areas, likelihood = record.areas, record.likelihood
    if np.isfinite(areas.bounds[0]) or areas.categories is not None:
        return Finding()
    values = areas.direct if likelihood is None else likelihood.observed
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST_VALUES or values.min() < 0:
        return Finding()
    high, draws = upper_bound(values), some_draws(record)
    outside = ((draws < 0) | (draws > high)).mean(axis=0)
    # The message counts the table's own intervals, which only these areas' can be.
    least, most = draws.min(0), draws.max(0)
    near_edge = np.flatnonzero(np.minimum(least, high - most) < 0.1 * (most - least))
    if not len(near_edge):
        return Finding()
    summary = summarise(record.samples["area_mean"][:, near_edge], 0.95, "eti", {})
    beyond = np.maximum(-summary["lower"], summary["upper"] - high)
    flagged = near_edge[np.argsort(-beyond)[: np.count_nonzero(beyond > 0)]]
    if not len(flagged):
        return Finding()

    furthest = -beyond.max() if -summary["lower"].min() == beyond.max() else high + beyond.max()
    estimates = np.count_nonzero((summary["estimate"] < 0) | (summary["estimate"] > high))
    near = np.isfinite(high) or (_comes_near_zero(areas.direct) and not _are_amounts(record))
    serious = estimates > 0 or outside.mean() > (
        _MOST_OUTSIDE_NEAR_BOUND if near else _MOST_OUTSIDE
    )
    if np.isfinite(high):
        plain = f"all lie between 0 and {high:g}"
        remedy = "For shares, use sae.binomial, or sae.fay_herriot with transform='arcsine'."
    else:
        plain, remedy = "are never negative", _remedy(record, values)
    if areas.labels.nlevels > 1 and areas.outcome in areas.labels.names:
        remedy += " A transform is of every outcome, so divide any other to lie in the same range."
    worst = areas.labels[flagged]
    so_do = "does 1 estimate" if estimates == 1 else f"do {estimates:,} estimates"
    also = f", and so {so_do}" if estimates else ""
    text = (
        f"The data {plain}, but {len(flagged):,} of {len(outside):,} intervals leave that range, "
        f"as far as {rounded(furthest)}{also}: {listing(worst, 3)}. {remedy}"
    )
    return Finding(text, bool(serious))


def _remedy(record: Record, values: Array) -> str:
    """For amounts. A logarithm takes no zero, and a Poisson model only counts that vary as such."""
    if record.likelihood is None or not record.likelihood.per_unit:
        if values.min() > 0:
            return "Use sae.fay_herriot with transform='log', and smooth the errors on that scale."
        return (
            "A logarithm cannot take the estimates of 0. Fit the units' own amounts with "
            "sae.poverty_map and indicators=['mean'], or counts of events with sae.poisson."
        )
    if _are_counts(values):
        return "For counts, use sae.poisson."
    return "Use sae.poverty_map with indicators=['mean'], and a census of the units."


def upper_bound(values: Array) -> float:
    """1 for what are plainly shares, 100 for percentages, and else infinity."""
    if 0.001 < values.max() <= 1:  # anything smaller is an amount in a large unit
        return 1
    # Percentages give themselves away only by crowding under 100.
    return 100 if values.max() <= 100 and np.mean(values > 95) >= 0.1 else np.inf


def _are_amounts(record: Record) -> bool:
    """Whether the estimates are known to be means of units that are no counts of rare events."""
    if record.likelihood is not None and record.likelihood.per_unit:
        return not _are_counts(record.likelihood.observed)
    table = record.areas.attributes
    columns = set(table.columns)
    return columns >= DIRECT_COLUMNS and not np.any(pd.notna(table.get("effective_successes")))


def _are_counts(values: Array) -> bool:
    return not np.any(values % 1) and bool(values.var() <= _MOST_DISPERSION * values.mean())


def _comes_near_zero(direct: Array) -> bool:
    return bool(np.nanquantile(direct, 0.05) < 0.2 * np.nanmean(direct))
