"""A ratio of categories or outcomes, as a `Record` whose ``area_mean`` it is."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, listing, warn
from sae_pymc.hierarchy.provenance import written
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.coordinates import coordinate
from sae_pymc.inputs.domains import flat_labels
from sae_pymc.inputs.labels import match_labels
from sae_pymc.results.checks.finding import Finding
from sae_pymc.results.record import DENOMINATOR, NUMERATOR, UNBENCHMARKED, Record
from sae_pymc.results.selection import groups_of, listed, residuals_of

_NO_SCORE = (
    "A ratio has no likelihood of its own. Check and compare the fit that it was taken from."
)
_MOST_DRAWS_OF_OTHER_SIGN = 0.001


def ratio(record: Record, numerator: Any, denominator: Any) -> Record:
    """Each side is one label or a list to add up."""
    found, doubts = _ratio(record, listed(numerator), listed(denominator))
    for message in doubts:
        warn(message, depth=2)
    if not record.before_benchmarking:
        return found
    before = _ratio(record.unbenchmarked, listed(numerator), listed(denominator))[0]
    own = {
        UNBENCHMARKED + name: before.posterior[name]
        for name in ("area_mean", NUMERATOR, DENOMINATOR)
    }
    undone = {name: getattr(before, name) for name in record.before_benchmarking}
    return replace(found, posterior=found.posterior.assign(own), before_benchmarking=undone)


def _ratio(record: Record, above: pd.Index, below: pd.Index) -> tuple[Record, list[str]]:
    if above.empty or below.empty:
        raise InputError("A ratio needs one category or outcome, or a list of them, on each side.")
    if set(above) == set(below):
        raise InputError(f"Both sides of the ratio are {listing(above)}, so it is 1.")
    used = listed([*above, *below])
    cells, areas, rows, doubts = _cells(record, used)
    sides = np.array([used.isin(above), used.isin(below)], float)
    draws = record.samples["area_mean"]
    top, bottom = np.moveaxis(draws.reshape(len(draws), -1)[:, cells] @ sides.T, -1, 0)
    shown = " / ".join(
        f"({' + '.join(map(str, x))})" if len(x) > 1 else str(x[0]) for x in (above, below)
    )
    means, columns, findings = divided(top, bottom, areas.labels)
    doubts += [text for text, serious in findings if serious]
    notes = [text for text, serious in findings if not serious]

    low = (
        record.areas.bounds[0]
        if record.areas.category_bounds is None
        else record.areas.category_bounds.min()
    )
    bounds = (-np.inf, np.inf) if low < 0 else (0.0, 1.0 if set(above) <= set(below) else np.inf)
    areas = replace(areas, **_direct(record, cells, sides), bounds=bounds, adjusted_direct=None)
    kept = [
        name for name in record.description.parameters if "area" not in record.posterior[name].dims
    ]
    drawn, shape = (
        {"area_mean": means, NUMERATOR: top, DENOMINATOR: bottom},
        (record.posterior.sizes["chain"], -1, len(areas)),
    )
    posterior = record.posterior[kept].assign(
        {k: (("chain", "draw", "area"), x.reshape(shape)) for k, x in drawn.items()}
    )
    description = replace(
        record.description,
        response=shown,
        summary=f"{record.description.summary} The estimates are a ratio of these, draw by draw.",
        parameters=tuple(kept),
        total_of=NUMERATOR,
        notes=(
            f"The table is of the ratio {shown}, and its totals are the numerator's.",
            *notes,
            *record.description.notes,
        ),
    )
    call = record.call and record.call | {
        "ratio": ", ".join(written(x.tolist()) for x in (above, below))
    }
    found = replace(
        record, description=description, areas=areas, columns=columns, call=call,
        posterior=posterior.assign_coords(area=pd.Index(coordinate(flat_labels(areas.labels))).to_numpy()),
        likelihood=None, no_comparison=_NO_SCORE, warnings=(*record.warnings, *doubts),
        free_variables=None, free_dims={}, free_coords={}, tables=(), curves={}, outside={},
        area_residuals=residuals_of(record, rows),
        benchmarked_regions={name: x[rows] for name, x in record.benchmarked_regions.items()},
    )  # fmt: skip
    return found, doubts


def _cells(record: Record, used: pd.Index) -> tuple[IntArray, AreaTable, IntArray, list[str]]:
    """For each area of the ratio, where the ``used`` labels lie in the table of estimates.

    Then come the table of those areas, a row of each in the fit's own, and any warning.
    """
    areas = record.areas
    if areas.categories is not None:
        at = match_labels(used, areas.categories, "Categories", "the fit")
        rows = np.arange(len(areas))
        table = replace(areas, categories=None, category_bounds=None, averages=None)
        if areas.averages is not None and not set(areas.categories[at]) <= set(areas.averages):
            raise InputError(
                f"A ratio takes indicators that are averages: {listing(areas.averages)}."
            )
        return rows[:, None] * len(areas.categories) + at, table, rows, []
    if len(outcomes := areas.by_outcome) == 1:
        raise InputError(
            "A ratio is of the categories of a multinomial model, or of the values of a column "
            "'outcome' in area=. This fit has neither."
        )
    labels = pd.Index(list(outcomes), name=areas.outcome, tupleize_cols=False)
    others = [name for name in areas.labels.names if name != areas.outcome]
    place, places = groups_of(areas, others)
    cells = np.full((len(places), len(used)), -1)
    for index, label in enumerate(labels[match_labels(used, labels, "Outcomes", "the fit")]):
        cells[place[outcomes[label]], index] = outcomes[label]
    is_whole, doubts = (cells >= 0).all(1), []
    if not is_whole.any():
        raise InputError(f"No area has a row for each of {listing(used)}.")
    if not is_whole.all():
        doubts.append(
            f"The ratio leaves out {listing(places[~is_whole])}, without a row for each of "
            f"{listing(used)}. A row with no estimate in the model's table is predicted."
        )
    cells = cells[is_whole]
    table, every = areas.only(cells[:, 0]), areas.all_columns
    # A column that differs between the outcomes says nothing of their ratio.
    alike = (
        every.iloc[cells.ravel()]
        .groupby(np.repeat(np.arange(len(cells)), len(used)))
        .nunique(dropna=False)
        .max()
        <= 1
    )
    if areas.size is not None and np.ptp(areas.size[cells], axis=1).any():
        table = replace(table, size=None, default_weights=None)
    attributes = table.attributes[[name for name in table.attributes if alike[name]]]
    return (
        cells,
        replace(table, labels=places[is_whole], attributes=attributes),
        cells[:, 0],
        doubts,
    )


def divided(
    top: Array, bottom: Array, labels: pd.Index
) -> tuple[Array, dict[str, Array], list[Finding]]:
    """From (draws, areas): the ratio, what its table needs beside those draws, and what to say."""
    is_zero, findings, columns = bottom == 0, [], {}
    if (never := is_zero.all(0)).any():
        raise InputError(f"The ratio's denominator is zero in {listing(labels[never])}.")
    means = top / np.where(is_zero, 1, bottom)
    for area in np.flatnonzero(is_zero.any(0)):
        own, undefined = means[:, area], is_zero[:, area]
        own[undefined] = np.resize(own[~undefined], undefined.sum())
    if is_zero.any():
        text = (
            f"In some draws, {listing(labels[is_zero.any(0)], 3)} has no unit in the denominator. "
            "Its ratio is given that it has one."
        )
        findings.append(Finding(text))
    negative = (bottom < 0).mean(0)
    if (crossing := np.minimum(negative, 1 - negative) > _MOST_DRAWS_OF_OTHER_SIGN).any():
        text = (
            f"The denominator may be zero in {listing(labels[crossing])}, so the ratio has no "
            "mean. There the estimate is the median, and the sd is infinite."
        )
        findings.append(Finding(text, True))
        columns["estimate"] = np.where(crossing, np.median(means, axis=0), np.nan)
        columns["sd"] = np.where(crossing, np.inf, np.nan)
    return means, columns, findings


def _direct(record: Record, cells: IntArray, sides: Array) -> dict[str, Any]:
    """The ratio of the direct estimates, and its standard errors by the delta method."""
    areas = record.areas
    direct = areas.direct.ravel()[cells]
    with np.errstate(divide="ignore", invalid="ignore"):
        top, bottom = sides @ direct.T
        value = np.where(bottom == 0, np.nan, top / bottom)
        slopes = (sides[0] - value[:, None] * sides[1]) / bottom[:, None]
    correlation = _error_correlation(record, cells, direct)

    def se(errors: Array) -> Array:
        terms = slopes * errors.ravel()[cells]
        return np.sqrt(np.maximum(np.einsum("aj,ajk,ak->a", terms, correlation, terms), 0))

    design_se = None if areas.design_se is None else se(areas.design_se)
    return {"direct": value, "direct_se": se(areas.direct_se), "design_se": design_se}


def _error_correlation(record: Record, cells: IntArray, direct: Array) -> Array:
    """Between an area's ``cells``. That of shares is the multinomial's; NaN if it is not known."""
    areas, likelihood, identity = record.areas, record.likelihood, np.eye(cells.shape[1])
    found = np.tile(identity, (len(cells), 1, 1))
    if areas.has_indicators:
        return found * np.nan
    if areas.categories is not None:
        odds = np.sqrt(np.divide(direct, 1 - direct, out=np.zeros(direct.shape), where=direct < 1))
        return np.where(identity, 1, -odds[:, :, None] * odds[:, None])
    if areas.outcome not in record.description.correlated_errors:
        return found
    if likelihood is None or (matrix := likelihood.error_correlation()) is None:
        return found * np.nan
    row = np.zeros(len(areas), np.intp)  # an area without an estimate has no error either way
    row[likelihood.area] = np.arange(len(likelihood.area))
    first, second = np.broadcast_arrays(row[cells][:, :, None], row[cells][:, None])
    return matrix[first.ravel(), second.ravel()].reshape(found.shape)
