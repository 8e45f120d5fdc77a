"""Do the estimates stay where the data plainly are? A linear model knows no bounds."""

import numpy as np

from sae_pymc._types import Array
from sae_pymc.errors import listing, rounded
from sae_pymc.results.checks.finding import Finding
from sae_pymc.results.checks.survey import some_draws
from sae_pymc.results.record import Record

_FEWEST_VALUES = 8
# The share of the posterior, over all areas, that may lie outside. A linear model of skewed amounts
# spills a little below zero and is still sound; shares and rates that come near their bound get
# less room.
_MOST_OUTSIDE_NEAR_BOUND = 0.003
_MOST_OUTSIDE = 0.12


def outside_range(record: Record) -> Finding:
    """Estimates or intervals where the data never go."""
    areas, likelihood = record.areas, record.likelihood
    if np.isfinite(areas.bounds[0]) or areas.categories is not None:
        return Finding()
    values = areas.direct if likelihood is None else likelihood.observed
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST_VALUES or values.min() < 0:
        return Finding()
    high, draws = _upper_bound(values), some_draws(record)
    outside = (draws < 0 if np.isinf(high) else (draws < 0) | (draws > high)).mean(axis=0)
    flagged = np.flatnonzero(outside > 0.025)
    if not len(flagged):
        return Finding()

    limits = np.quantile(draws[:, flagged], [0.025, 0.975], axis=0).ravel()
    furthest = limits[np.argmax(np.maximum(-limits, limits - high))]
    estimates = np.count_nonzero(outside > 0.5)
    near = np.isfinite(high) or _comes_near_zero(areas.direct)
    serious = estimates > 0 or outside.mean() > (
        _MOST_OUTSIDE_NEAR_BOUND if near else _MOST_OUTSIDE
    )
    if np.isfinite(high):
        plain = f"all lie between 0 and {high:g}"
        remedy = "For shares, use sae.binomial, or sae.fay_herriot with transform='arcsine'."
    else:
        plain = "are never negative"
        remedy = "Use sae.fay_herriot with transform='log', sae.poverty_map or sae.poisson."
    worst = areas.labels[flagged[np.argsort(-outside[flagged])]]
    also = f", and so do {estimates:,} estimates" if estimates else ""
    text = (
        f"The data {plain}, but {len(flagged):,} of {len(outside):,} intervals leave that range, "
        f"as far as {rounded(furthest)}{also}: {listing(worst, 3)}. {remedy}"
    )
    return Finding(text, bool(serious))


def _upper_bound(values: Array) -> float:
    if 0.001 < values.max() <= 1:  # anything smaller is an amount in a large unit
        return 1
    # Percentages give themselves away only by crowding under 100.
    return 100 if values.max() <= 100 and np.mean(values > 95) >= 0.1 else np.inf


def _comes_near_zero(direct: Array) -> bool:
    return bool(np.nanquantile(direct, 0.05) < 0.2 * np.nanmean(direct))
