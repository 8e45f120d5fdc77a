"""`compare`: several fits of the same observations, ranked."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from sae_pymc import _compat
from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, check_choice, listing, warn
from sae_pymc.results.checks.comparison import loo, waic
from sae_pymc.results.fit import Fit
from sae_pymc.results.pointwise import comparable, points
from sae_pymc.results.record import Record


def compare(
    fits: Mapping[str, Fit], ic: str = "loo", *, leave_out: str | None = None
) -> pd.DataFrame:
    """Rank fits of the same observations by how well each predicts one that is left out.

    Fits on different transformed scales are compared on the data's own scale, but arcsine fits
    to estimates of 0 or 1 only with each other, on theirs. A fit that is conditioned on an outside
    figure is scored given that figure. Other benchmarked fits are refused, and so are fits with
    different survey weights. To compare the area estimates of any routes, use `validate`.

    Parameters
    ----------
    fits : mapping
        From a name to a `Fit`. The rows of their data may be in different orders.
    ic : {"loo", "waic"}
        The criterion.
    leave_out : str, optional
        As in `Fit.loo`.

    Returns
    -------
    DataFrame
        ArviZ's table, the best fit first: ``elpd``, ``se``, ``p``, the difference from the best
        (``elpd_diff``) with its standard error ``dse``, and the stacking ``weight``.

    Examples
    --------
    >>> milk = sae.datasets.milk()
    >>> formulas = {"one mean": "spending ~ 1", "regions": "spending ~ C(region)"}
    >>> fits = {name: sae.fit(sae.fay_herriot(formula, milk, area="area", se="se"), seed=1)
    ...         for name, formula in formulas.items()}
    >>> sae.compare(fits).index.tolist()
    ['regions', 'one mean']
    """
    check_choice("ic", ic, ("loo", "waic"))
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("Give sae.compare a dict from a name to a Fit, with two or more.")
    records = {}
    for name, fit in fits.items():
        if not isinstance(record := getattr(fit, "_record", None), Record):
            raise InputError(f"'{name}' is a {type(fit).__name__}, not the Fit from sae.fit.")
        if record.no_comparison:
            raise InputError(f"'{name}' cannot be compared. {record.no_comparison}")
        records[name] = record.modelled
    orders = _common_order(records, leave_out)
    _check_scales(records)
    criterion = loo if ic == "loo" else waic
    results, pointwise = {}, {}
    for name, record in records.items():
        results[name] = criterion(record, leave_out, f"In '{name}': ")
        pointwise[name] = results[name].elpd_i.to_numpy()[orders[name]]
    # ArviZ exponentiates these, and only their differences matter.
    best = np.max(list(pointwise.values()), axis=0)
    for name, values in pointwise.items():
        results[name].elpd_i = xr.DataArray(values - best, dims="observation")
    table = _compat.comparison_table(results)
    # ArviZ's releases disagree on the sign.
    table["elpd_diff"] = table["elpd"] - table["elpd"].max()
    if _compat.has_older_arviz():
        from sae_pymc.results.checks import older_arviz

        return older_arviz.table(table, ic)
    return table


def _check_scales(records: Mapping[str, Record]) -> None:
    """An arcsine fit to shares of 0 or 1 has a score on its own scale alone."""
    own = [
        name
        for name, record in records.items()
        if record.areas.bounds == (0, 1)
        and not comparable(record).has_counts()
        and np.isin(comparable(record).observed, (0, 1)).any()
    ]
    if own and (others := [name for name in records if name not in own]):
        raise InputError(
            f"Some direct estimates are exactly 0 or 1, so '{own[0]}' is scored on the arcsine "
            f"scale, and '{others[0]}' is not. sae.validate compares routes on any scales."
        )


def _common_order(records: Mapping[str, Record], leave_out: str | None) -> dict[str, IntArray]:
    """For each fit, the order that lines its observations up with the others'."""
    orders, first = {}, None
    for name, record in records.items():
        likelihood = comparable(record)
        names = np.array([str(label) for label in record.areas.labels])
        area = np.argsort(np.argsort(names))[likelihood.area]
        values = likelihood.observed.reshape(len(area), -1)
        if likelihood.observed.ndim > 1 and record.areas.categories is not None:
            values = values[:, np.argsort(record.areas.categories.astype(str))]
        order = np.lexsort([_relative_weights(record), *values.T, area])
        seen = (
            names[likelihood.area][order],
            values[order],
            record.areas.n[likelihood.area][order],
        )
        weights = _relative_weights(record)[order]
        first = first or (name, seen, order, weights)
        if reason := _difference(first[1], seen):
            raise InputError(
                f"'{first[0]}' and '{name}' were fitted to different observations, so their "
                f"scores cannot be compared: {reason}."
            )
        alike = np.isclose(seen[1][1:], seen[1][:-1], rtol=0, atol=0, equal_nan=True)
        tied = (np.diff(area[order]) == 0) & alike.all(1)
        if not np.allclose(first[3], weights, rtol=1e-9, atol=0):
            raise InputError(
                f"'{first[0]}' and '{name}' have different survey weights, so their scores cannot "
                "be compared. Give both the same weights, or neither any."
            )
        if likelihood.point_mass() != comparable(records[first[0]]).point_mass():
            warn(
                f"One of '{first[0]}' and '{name}' gives the tied values a probability, and the "
                "other a density, so the difference of their scores depends on the unit and says "
                "nothing.",
                depth=2,
            )
        if (left_out := points(record, leave_out)).pooled:
            order = np.argsort([str(label) for label in left_out.labels])
        elif tied.any() and (order != first[2]).any():
            raise InputError(
                f"'{first[0]}' and '{name}' have their units in different orders, and some units "
                "of an area share a value, so they cannot be paired. Fit both to the same rows."
            )
        orders[name] = order
    return orders


def _relative_weights(record: Record) -> Array:
    """The survey weights over their mean. Their scale does not matter, and equal ones are none."""
    likelihood = comparable(record)
    weights = likelihood.survey_weights()
    return np.ones(len(likelihood.area)) if weights is None else weights / weights.mean()


def _difference(one: tuple[Array, ...], other: tuple[Array, ...]) -> str:
    if one[1].shape != other[1].shape:
        return f"one has {one[1].size:,} and the other {other[1].size:,}"
    if (one[0] != other[0]).any():
        return "they cover different areas"
    unequal = ~np.isclose(one[1], other[1], rtol=1e-9, atol=0, equal_nan=True).all(1)
    unequal |= np.abs(one[2] - other[2]) > 1e-9 * one[2]
    return f"they differ in {listing(pd.unique(one[0][unequal]))}" if unequal.any() else ""
