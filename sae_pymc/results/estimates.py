"""Tables from the joint draws: areas, regions, exceedance probabilities and ranks."""

from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sae_pymc._runtime.threads import map_blocks, sum_blocks
from sae_pymc._types import Array
from sae_pymc.errors import InputError, check_choice, listing
from sae_pymc.inputs.regions import regions_of
from sae_pymc.numerics.layout import transposed
from sae_pymc.numerics.regions import Regions
from sae_pymc.results.notes import fixed_by_benchmark, fixed_note, not_counted, noted
from sae_pymc.results.record import Record
from sae_pymc.results.rows import table_index
from sae_pymc.results.selection import groups_of, only_averages, place_column

CV_LIMITS = (0.165, 0.333)
GRADES = ("reliable", "caution", "unreliable")

_PILOT_STRIDE = 16
# Reading columns is quicker in longer runs, so a summary takes blocks this many times as large.
_LARGER_BLOCKS = 2.5


def estimates(
    record: Record,
    level: float = 0.95,
    interval: str = "eti",
    scale: str = "mean",
    reliability: Sequence[float] = CV_LIMITS,
) -> pd.DataFrame:
    """A row per area, or per area and category."""
    check_summary(level, interval, reliability)
    if scale == "total":
        record = only_averages(record, "has no total")
    areas = record.areas
    draws, factor, known = on_scale(record, scale)
    summary = summarise(draws, level, interval, known)
    for name in ("direct", "direct_se"):
        summary[name] = _by_row(getattr(areas, name), record)
    summary = {name: values * _by_row(factor, record) for name, values in summary.items()}
    table = _table(
        table_index(areas.labels, areas.categories), _by_row(areas.n, record), summary, reliability
    )
    if scale == "mean":
        further = {k: v for k, v in record.columns.items() if k not in ("estimate", "sd")}
        table = table.assign(**{name: _by_row(v, record) for name, v in further.items()})
    return table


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
    """The same table for regions. Direct errors are independent, or as the model was told."""
    check_summary(level, interval, reliability)
    record = only_averages(record, "cannot be combined over areas", category)
    areas = record.areas
    draws, factor, known = on_scale(record, scale)
    if scale == "total" and weights is not None:
        raise InputError("A region's total is the sum of its areas' totals, and takes no weights.")
    region, labels, share = regions_of(areas, by, weights)
    regions = Regions(region, factor if scale == "total" else share)
    combine = partial(region_sums, regions)
    combined = np.concatenate(map_blocks(lambda at: combine(draws[at]), *draws.shape))
    summary = summarise(combined, level, interval, {"estimate": combine(known["estimate"])})
    summary["sd"][(combine(np.isinf(known["sd"])) > 0) & (summary["sd"] > 0)] = np.inf
    summary["direct"] = combine(_by_row(areas.direct, record))
    variance = combine(_by_row(areas.direct_se, record) ** 2, power=2)
    if record.description.correlated_errors:
        variance += _covariances(record, regions)
    summary["direct_se"] = np.sqrt(variance)
    n = regions.total(np.where(np.isnan(areas.n) & ~_has_direct(record), 0.0, areas.n))
    n[np.isnan(areas.n).all()] = np.nan
    table = _table(table_index(labels, areas.categories), _by_row(n, record), summary, reliability)
    is_fixed = fixed_by_benchmark(record, summary["sd"], combine(not_counted(record)))
    return noted(table, record, fixed_note("the estimate for", table.index[is_fixed]))


def _covariances(record: Record, regions: Regions) -> Array:
    """What correlated sampling errors add to the variance of each region's direct estimate."""
    likelihood = record.likelihood
    if likelihood is None or (correlation := likelihood.error_correlation()) is None:
        # The figures are lost with the likelihood. They matter where a region has several times.
        time = groups_of(record.areas, list(record.description.correlated_errors))[0]
        return np.where(pd.Series(time).groupby(regions.region).nunique() > 1, np.nan, 0)
    pairs = sparse.triu(correlation, k=1).tocoo()
    first, second = likelihood.area[pairs.row], likelihood.area[pairs.col]
    error, region = np.nan_to_num(regions.weights * record.areas.direct_se), regions.region
    products = 2 * pairs.data * error[first] * error[second] * (region[first] == region[second])
    return np.bincount(region[first], products, region.max() + 1)


def exceedance(record: Record, threshold: float, scale: str = "mean") -> pd.Series:
    """The posterior probability that each area lies above ``threshold``."""
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or np.isnan(float(threshold)):
        raise InputError(f"The threshold must be a number, not {threshold!r:.60}.")
    if scale == "total":
        record = only_averages(record, "has no total")
    draws, factor, _ = on_scale(record, scale)
    by_row = _by_row(factor, record)
    counts = sum_blocks(lambda at: (draws[at] * by_row > threshold).sum(0), *draws.shape)
    index = table_index(record.areas.labels, record.areas.categories)
    return noted(pd.Series(counts / len(draws), index, name="exceedance"), record)


def ranks(
    record: Record, level: float = 0.95, ascending: bool = True, within: Any = None
) -> pd.DataFrame:
    """Each area's median rank in its group and category, and an interval for it."""
    from scipy.stats import rankdata

    check_summary(level)
    areas, draws = record.areas, record.samples["area_mean"]
    if within is None and areas.labels.nlevels > 1:
        others = [name for name in areas.labels.names if name != place_column(areas)]
        raise InputError(
            f"The rows are combinations of {listing(areas.labels.names)}. Say which are ranked "
            f"together, as in within={others[0] if len(others) == 1 else others!r}. "
            "within=[] ranks all rows against each other."
        )
    group, labels = groups_of(areas, within)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    sign = 1 if ascending else -1
    ranked = np.empty(draws.shape, np.float32)

    def rank(at: slice) -> None:
        for rows in members if len(labels) > 1 else [slice(None)]:
            ranked[at, rows] = rankdata(sign * draws[at, rows], axis=1)

    map_blocks(rank, len(draws), draws[0].size)
    tail = (1 - level) / 2
    values = np.quantile(ranked, [0.5, tail, 1 - tail], axis=0, method="inverted_cdf")
    index = table_index(areas.labels, areas.categories)
    table = pd.DataFrame(values.reshape(3, -1).T, index, ["rank", "lower", "upper"], dtype=float)
    return noted(table, record)


def region_sums(regions: Regions, values: Array, power: int = 1) -> Array:
    """Weighted sums, from (..., rows of the areas) to (..., rows of the regions)."""
    weights = regions.weights
    by_area = values.reshape(*values.shape[:-1], len(weights), -1).swapaxes(-1, -2)
    sums = regions.total(np.where(weights > 0, by_area, 0) * weights**power)
    return sums.swapaxes(-1, -2).reshape(*values.shape[:-1], -1)


def check_summary(
    level: float, interval: str = "eti", reliability: Sequence[float] = CV_LIMITS
) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level is a probability such as 0.9 or 0.95, not {level!r}.")
    check_choice("interval", interval, ("eti", "hdi"))
    limits = np.asarray(reliability)
    if limits.dtype.kind not in "iuf" or limits.shape != (2,) or not 0 < limits[0] <= limits[1] < 5:
        raise InputError(
            "reliability is two rising limits for the CV, as fractions such as (0.165, 0.333), "
            f"not {reliability!r}."
        )


def _has_direct(record: Record) -> Array:
    return np.asarray(~np.isnan(record.areas.direct).reshape(len(record.areas), -1).all(axis=1))


def on_scale(record: Record, scale: str) -> tuple[Array, Array, dict[str, Array]]:
    """Draws as (draws, rows), each area's multiplier, and the moments known without draws."""
    check_choice("scale", scale, ("mean", "total"))
    name, factor = "area_mean", np.ones(len(record.areas))
    if scale == "total":
        if record.areas.size is None:
            raise InputError("Totals need population sizes. Give size= to the model.")
        name, factor = record.description.total_of, record.areas.size
    draws = record.samples[name].reshape(len(record.samples[name]), -1)
    columns = record.columns if name == "area_mean" else {}
    unknown = np.full(len(record.areas), np.nan)
    return draws, factor, {k: _by_row(columns.get(k, unknown), record) for k in ("estimate", "sd")}


def _by_row(values: Array, record: Record) -> Array:
    """Values per area, or per area and category, as one per row of the table."""
    categories = record.areas.categories
    return (
        values.ravel() if categories is None or values.ndim > 1 else values.repeat(len(categories))
    )


def summarise(
    draws: Array, level: float, interval: str, known: dict[str, Array]
) -> dict[str, Array]:
    """``estimate``, ``sd``, ``lower`` and ``upper`` of each column."""
    count, rows = draws.shape
    moments = np.array([known.get(name, np.full(rows, np.nan)) for name in ("estimate", "sd")])

    def block(at: slice) -> Array:
        values = transposed(draws[:, at])
        ends = _narrowest(values, level) if interval == "hdi" else _central(values, level)
        mean, sd = moments[:, at]
        if np.isnan(moments[:, at]).any():
            middle = (ends[0] + ends[1]) / 2
            values -= middle[:, None]  # so that the squares keep their digits
            shift = values.mean(1)
            squares = np.maximum(np.einsum("ij,ij->i", values, values) - count * shift**2, 0)
            mean = np.where(np.isnan(mean), middle + shift, mean)
            sd = np.where(np.isnan(sd), np.sqrt(squares / (count - 1)), sd)
        # A full count or a benchmark leaves only rounding.
        return np.array([mean, np.where(sd <= 1e-11 * np.abs(mean), 0, sd), *ends])

    summary = np.concatenate(map_blocks(block, rows, int(count / _LARGER_BLOCKS)), axis=1)
    return dict(zip(("estimate", "sd", "lower", "upper"), summary, strict=True))


def _central(values: Array, level: float) -> list[Array]:
    """The ends that `np.quantile` gives, at a third of its cost: only the tails are sorted."""
    whole, part = divmod((1 - level) / 2 * (values.shape[1] - 1), 1)
    needed, pilot = int(whole) + 2, np.sort(values[:, ::_PILOT_STRIDE], axis=1)
    expected = needed / _PILOT_STRIDE
    depth = min(int(expected + 3 * np.sqrt(expected) + 2), pilot.shape[1] - 1)
    low, high = pilot[:, [depth]], pilot[:, [-1 - depth]]
    outside = values <= low
    outside |= values >= high
    found = np.flatnonzero(outside)
    counts = np.diff(np.searchsorted(found, np.arange(len(values) + 1) * values.shape[1]))
    # Shorter rows are filled up with a value between their tails.
    tails = np.repeat(low / 2 + high / 2, max(counts.max(), needed), axis=1)
    tails[np.arange(tails.shape[1]) < counts[:, None]] = values.take(found)
    tails.sort(axis=1)
    least, most = tails[:, needed - 2 : needed], tails[:, ::-1][:, needed - 2 : needed]
    pairs = np.stack([least, most])
    if (short := (least[:, 1] > low[:, 0]) | (most[:, 1] < high[:, 0])).any():  # an unlucky pilot
        ordered = np.sort(values[short], axis=1)
        pairs[:, short] = [
            ordered[:, needed - 2 : needed],
            ordered[:, ::-1][:, needed - 2 : needed],
        ]
    return list(pairs[..., 0] + part * (pairs[..., 1] - pairs[..., 0]))


def _narrowest(ordered: Array, level: float) -> list[Array]:
    ordered.sort(axis=1)
    inside = int(level * ordered.shape[1])
    start = np.argmin(ordered[:, inside:] - ordered[:, : ordered.shape[1] - inside], axis=1)
    rows = np.arange(len(ordered))
    return [ordered[rows, start], ordered[rows, start + inside]]


def _table(
    index: pd.Index, n: Array, summary: dict[str, Array], limits: Sequence[float]
) -> pd.DataFrame:
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = np.where(summary["sd"] == 0, 0, summary["sd"] / np.abs(summary["estimate"]))
    whole = np.isfinite(n).all() and (n == np.round(n)).all() and n.max() < 2**53
    columns = {"n": n.astype(np.int64) if whole else n, **summary, "cv": cv}
    order = ["n", "direct", "direct_se", "estimate", "sd", "cv", "lower", "upper"]
    table = pd.DataFrame({name: columns[name] for name in order}, index)
    grade = np.searchsorted(np.asarray(limits), cv)
    table["reliability"] = pd.Categorical.from_codes(grade, GRADES, ordered=True)
    return table
