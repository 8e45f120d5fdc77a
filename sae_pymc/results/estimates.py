"""The table of estimates, from the draws and from the moments that are known without them."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array
from sae_pymc.errors import InputError, check_choice
from sae_pymc.inputs.smoothed import SMOOTHED
from sae_pymc.numerics.layout import transposed
from sae_pymc.results.record import Record
from sae_pymc.results.rows import table_index
from sae_pymc.results.selection import only_averages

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
    own = {"direct": areas.direct, "direct_se": areas.direct_se}
    if areas.design_se is not None:
        own |= {"direct_se": areas.design_se, SMOOTHED: areas.direct_se}
    if scale == "total" and record.parts_of_ratio:  # those are the ratio's, not its numerator's
        own = dict.fromkeys(own, np.full(len(areas), np.nan))
    summary |= {name: by_row(values, record) for name, values in own.items()}
    summary = {name: values * by_row(factor, record) for name, values in summary.items()}
    table = _table(
        table_index(areas.labels, areas.categories), by_row(areas.n, record), summary, reliability
    )
    if scale == "mean":
        further = {k: v for k, v in record.columns.items() if k not in ("estimate", "sd")}
        table = table.assign(**{name: by_row(v, record) for name, v in further.items()})
    return table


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


def on_scale(record: Record, scale: str) -> tuple[Array, Array, dict[str, Array]]:
    """Draws as (draws, rows), each area's multiplier, and the moments known without draws."""
    check_choice("scale", scale, ("mean", "total"))
    name, factor = "area_mean", np.ones(len(record.areas))
    if scale == "total":
        if record.areas.size is None:
            raise InputError("Totals need population sizes. Give size= to the model.")
        name, factor = record.description.total_of, record.areas.size
    draws = record.samples[name].reshape(len(record.samples[name]), -1)
    columns = record.columns
    if name != "area_mean":
        columns = {"estimate": columns[name]} if name in columns else {}
    unknown = np.full(len(record.areas), np.nan)
    return draws, factor, {k: by_row(columns.get(k, unknown), record) for k in ("estimate", "sd")}


def by_row(values: Array, record: Record) -> Array:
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
    order = ["n", "direct", "direct_se", SMOOTHED, "estimate", "sd", "cv", "lower", "upper"]
    table = pd.DataFrame({name: columns[name] for name in order if name in columns}, index)
    grade = np.searchsorted(np.asarray(limits), cv)
    table["reliability"] = pd.Categorical.from_codes(grade, GRADES, ordered=True)
    return table
