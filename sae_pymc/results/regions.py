"""Regions from the joint draws, as a `Record` whose areas they are."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array
from sae_pymc.errors import InputError, warn
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.outcomes import mixing_warning
from sae_pymc.inputs.regions import regions_of
from sae_pymc.numerics.regions import Regions
from sae_pymc.results.estimates import CV_LIMITS, by_row, check_summary, estimates, on_scale
from sae_pymc.results.notes import fixed_by_benchmark, fixed_note, not_counted, noted
from sae_pymc.results.ratio import divided
from sae_pymc.results.record import Record
from sae_pymc.results.selection import groups_of, only_averages, only_grouped

NOT_COMBINED = "cannot be combined over areas"
NO_WEIGHTS_FOR_TOTALS = "A region's total is the sum of its areas' totals, and takes no weights."


def aggregate(
    record: Record,
    by: Any,
    weights: Any = None,
    level: float = 0.95,
    interval: str = "eti",
    scale: str = "mean",
    reliability: Sequence[float] = CV_LIMITS,
    category: Any = None,
) -> pd.DataFrame:
    """The table of estimates for regions."""
    check_summary(level, interval, reliability)
    record, notes = only_grouped(only_averages(record, NOT_COMBINED, category), by)
    regions = as_regions(record, by, weights, scale)
    table = estimates(regions, level, interval, "mean", reliability)
    is_fixed = fixed_by_benchmark(record, table["sd"].to_numpy(), not_counted(regions))
    return noted(table, record, [*notes, *fixed_note("the estimate for", table.index[is_fixed])])


def as_regions(record: Record, by: Any, weights: Any = None, scale: str = "mean") -> Record:
    """A record whose ``area_mean`` is each region's mean or total. Every area needs a region."""
    areas = record.areas
    draws, factor, known = on_scale(record, scale)
    if scale == "total" and weights is not None:
        raise InputError(NO_WEIGHTS_FOR_TOTALS)
    region, labels, share = regions_of(areas, by, weights)
    if doubt := mixing_warning(areas.labels, region):
        warn(doubt, depth=3)
    regions = Regions(region, factor if scale == "total" else share)
    combine, shape = partial(region_sums, regions), (len(labels), *areas.direct.shape[1:])

    def summed(values: Array) -> Array:
        return np.concatenate(map_blocks(lambda at: combine(values[at]), *values.shape))

    if scale == "mean" and record.parts_of_ratio:
        return _ratios_of_regions(record, regions, labels, summed)
    combined = summed(draws)
    is_infinite = combine(np.isinf(known["sd"])) > 0
    # A benchmark may fix a region whose areas have no variance.
    is_infinite[is_infinite] = [np.ptp(x) > 1e-10 * abs(x[0]) for x in combined[:, is_infinite].T]
    moments = {"estimate": combine(known["estimate"]), "sd": np.where(is_infinite, np.inf, np.nan)}
    columns = {name: values.reshape(shape) for name, values in moments.items()}
    return _of_regions(record, _table_of_regions(record, regions, labels), combined, columns)


def _ratios_of_regions(
    record: Record, regions: Regions, labels: pd.Index, summed: Callable[[Array], Array]
) -> Record:
    """Each area counts by its denominator, which is uncertain too."""
    top, bottom = (record.samples[name] for name in record.parts_of_ratio)
    typical = regions.weights * bottom.mean(0)
    by_denominator = Regions(regions.region, typical / regions.by_area(regions.total(typical)))
    means, columns, _ = divided(summed(top), summed(bottom), labels)
    return _of_regions(record, _table_of_regions(record, by_denominator, labels), means, columns)


def _of_regions(
    record: Record, table: AreaTable, draws: Array, columns: dict[str, Array]
) -> Record:
    own = record.posterior["area_mean"]
    draws = draws.reshape(*own.shape[:2], *table.direct.shape)
    return replace(
        record,
        description=replace(record.description, total_of="area_mean"),
        areas=table,
        posterior=xr.Dataset({"area_mean": (own.dims, draws)}),
        columns=columns,
        likelihood=None,
        area_residuals=(),
        benchmarked_regions={},
        outside={},
    )


def _table_of_regions(record: Record, regions: Regions, labels: pd.Index) -> AreaTable:
    """Direct errors are independent, or as the model was told."""
    areas, shape = record.areas, (len(labels), *record.areas.direct.shape[1:])

    def combined_error(errors: Array) -> Array:
        variance = region_sums(regions, by_row(errors, record) ** 2, power=2)
        if record.description.correlated_errors:
            variance += _covariances(record, regions, errors)
        return np.sqrt(variance).reshape(shape)

    n = regions.total(np.where(np.isnan(areas.n) & ~areas.has_direct, 0.0, areas.n))
    n[np.isnan(areas.n).all()] = np.nan
    return AreaTable(
        labels, n, region_sums(regions, by_row(areas.direct, record)).reshape(shape),
        combined_error(areas.direct_se), labels.to_frame(index=False),
        categories=areas.categories, bounds=areas.bounds, category_bounds=areas.category_bounds,
        design_se=None if areas.design_se is None else combined_error(areas.design_se),
    )  # fmt: skip


def _covariances(record: Record, regions: Regions, errors: Array) -> Array:
    """What correlated sampling errors add to the variance of each region's direct estimate."""
    likelihood = record.likelihood
    if likelihood is None or (correlation := likelihood.error_correlation()) is None:
        # The figures are lost with the likelihood. They matter where a region has several times.
        along = [x for x in record.description.correlated_errors if x in record.areas.labels.names]
        time = groups_of(record.areas, along)[0]
        return np.where(pd.Series(time).groupby(regions.region).nunique() > 1, np.nan, 0)
    pairs = sparse.triu(correlation, k=1).tocoo()
    first, second = likelihood.area[pairs.row], likelihood.area[pairs.col]
    error, region = np.nan_to_num(regions.weights * errors), regions.region
    products = 2 * pairs.data * error[first] * error[second] * (region[first] == region[second])
    return np.bincount(region[first], products, region.max() + 1)


def region_sums(regions: Regions, values: Array, power: int = 1) -> Array:
    """Weighted sums, from (..., rows of the areas) to (..., rows of the regions)."""
    weights = regions.weights
    by_area = values.reshape(*values.shape[:-1], len(weights), -1).swapaxes(-1, -2)
    sums = regions.total(np.where(weights > 0, by_area, 0) * weights**power)
    return sums.swapaxes(-1, -2).reshape(*values.shape[:-1], -1)
