"""Parts of a fit: one year, one indicator, or the groups that some columns make.

A part is a `Record` too, so that tables and figures need not know that they show a part.
"""

import datetime
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sae_pymc._types import IntArray, Mask
from sae_pymc.errors import InputError, check_choice, listing, warn
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import domain_columns, factorize_domains
from sae_pymc.inputs.labels import match_labels
from sae_pymc.inputs.outcomes import OUTCOME
from sae_pymc.inputs.random_terms import COVARIATES
from sae_pymc.inputs.regions import area_column, has_group
from sae_pymc.inputs.time import is_time, same_times, start_with_years, times_of
from sae_pymc.results.record import Record

_LEAST_FILLED = 0.75  # of all its combinations with the places, by a column that divides them

Where: TypeAlias = Mapping[str, Any] | None
"""Columns, each with the value or the list of values that a row must have."""


def listed(labels: Any) -> pd.Index:
    """One label or several, without repeats."""
    is_many = isinstance(labels, Iterable) and not isinstance(labels, str)
    return pd.Index(list(labels) if is_many else [labels], tupleize_cols=False).unique()


def column_values(areas: AreaTable, name: str) -> pd.Index:
    """Each area's value of one of its own columns, or of another column of its table."""
    if name in areas.labels.names:
        return areas.labels.get_level_values(name)
    if not isinstance(name, str):
        raise InputError(f"Expected the name of a column, not {name!r:.60}.")
    return pd.Index(area_column(areas, name, "column")[name])


def in_order(areas: AreaTable, name: str, required: bool = False) -> pd.Index:
    """A column's distinct values by their own order. Without one, as they come or an error."""
    values = column_values(areas, name).unique()
    dtype = getattr(areas.attributes.get(name), "dtype", None)
    try:
        return values[np.argsort(times_of(values, dtype), kind="stable")]
    except InputError:
        if len({type(label) for label in values}) == 1 and not isinstance(values[0], str):
            return values.sort_values()
        numbers = [tuple(map(int, re.findall(r"\d+", str(label)))) for label in values]
        if start_with_years(values) and len(set(numbers)) == len(values):
            return values[sorted(range(len(values)), key=numbers.__getitem__)]
        if required:
            raise
        return values


def place_column(areas: AreaTable) -> str:
    """The column that names places: that of a spatial term, else the most varied but time."""
    labels = areas.labels
    if labels.nlevels == 1:
        return labels.name
    return max(
        labels.names,
        key=lambda name: (
            name in areas.neighbours,
            name != OUTCOME,
            not is_time(labels.unique(name)),
            len(labels.unique(name)),
        ),
    )


def other_columns(areas: AreaTable) -> list[str]:
    """The areas' own columns but the place, such as the year."""
    return [name for name in areas.labels.names if name != place_column(areas)]


def time_column(areas: AreaTable) -> str | None:
    """The last of the areas' own columns that looks like time, if any does but the place."""
    labels = areas.labels
    names = [name for name in labels.names if labels.nlevels == 1 or name != place_column(areas)]
    return next((name for name in reversed(names) if is_time(labels.unique(name))), None)


def period_column(areas: AreaTable) -> str | None:
    """The column of time, if each place has several rows."""
    return time_column(areas) if areas.labels.nlevels > 1 else None


def kept_apart(areas: AreaTable, combined: Iterable[str] = (), names: Any = None) -> list[str]:
    """The columns that divide every place, such as year and sex. The others name the place.

    A state helps to name its districts, and so does any column once one of them is ``combined``.
    Where districts are numbered alike in every state, only a column of ``names`` can show that.
    """
    labels, time = areas.labels.to_frame(index=False), period_column(areas)
    timeless = labels.drop(columns=[] if time is None else time).drop_duplicates()
    of_maps = {name for place in areas.neighbours for name in place.split(":")}

    def divides(name: str) -> bool:
        if name == OUTCOME and name in other_columns(areas):
            return True
        if name not in other_columns(areas) or name in of_maps or set(combined) & set(timeless):
            return False
        if isinstance(names, str):
            alike = [labels[other] for other in labels if other != name]
            given = column_values(areas, names).to_series(labels.index)
            if given.groupby(alike, observed=True).nunique().max() > 1:
                return False
        rest = timeless.drop(columns=name).drop_duplicates()
        return len(timeless) >= _LEAST_FILLED * len(rest) * timeless[name].nunique()

    return [name for name in labels if name == time or divides(name)]


def groups_of(areas: AreaTable, by: Any) -> tuple[IntArray, pd.Index]:
    """Each area's group by some columns or by a mapping, and the groups. None is one group."""
    is_list = isinstance(by, list | tuple)
    if by is None or (is_list and not by):
        return np.zeros(len(areas), dtype=np.intp), pd.Index(["all areas"], name="region")
    if is_list or isinstance(by, str):
        names = domain_columns(by, "by")
        frame = pd.DataFrame({name: column_values(areas, name) for name in names})
    else:
        frame = area_column(areas, by, "region")
    return factorize_domains(frame, list(frame.columns), "area table")


def having(areas: AreaTable, name: str, labels: Any) -> Mask:
    """The areas whose column ``name`` has one of some labels."""
    codes, known = column_values(areas, name).factorize()
    wanted = listed(labels)
    if not set(wanted) <= set(known) and is_time(known.rename(name)):
        wanted = same_times(wanted, known)
    return np.isin(codes, match_labels(wanted, known, f"Values of '{name}'", "the fit"))


def matching(areas: AreaTable, where: Where) -> Mask:
    """The areas that meet every condition."""
    if where is not None and not isinstance(where, Mapping):
        raise InputError(
            f"where maps columns to values, as in {{'year': 2023}}, not {where!r:.60}."
        )
    kept = np.ones(len(areas), dtype=bool)
    for name, labels in (where or {}).items():
        kept &= having(areas, name, labels)
    if not kept.any():
        raise InputError(f"No row of the fit has {condition_text(where or {})}.")
    return kept


def condition_text(where: Mapping[str, Any]) -> str:
    """Such as "year 2023, sex F"."""
    return ", ".join(
        f"{name} {' or '.join(label_text(label) for label in listed(labels))}"
        for name, labels in where.items()
    )


def says_nothing(response: str) -> bool:
    """Many tables call their column "estimate", and `direct` calls it "direct"."""
    plain = {"estimate", "estimates", "direct", "value", "y", "effective_successes / effective_n"}
    return re.split(r",| \(", response.casefold())[0] in plain


def heading(response: str) -> str:
    return "Small area estimates" if says_nothing(response) else f"Estimates of {response}"


def label_text(label: object) -> str:
    """A label as text; a date without its midnight."""
    text = str(label)
    return text.removesuffix(" 00:00:00") if isinstance(label, datetime.datetime) else text


def only_where(record: Record, where: Where) -> Record:
    """The areas that meet some conditions. A column that is fixed by them leaves the labels."""
    areas = record.areas
    kept = np.flatnonzero(matching(areas, where))
    if not where:
        return record
    labels = areas.labels[kept]
    fixed = [name for name in labels.names if name in where and len(listed(where[name])) == 1]
    if len(fixed) == labels.nlevels:
        fixed.remove(place_column(areas))
    part = only_areas(record, kept)
    response = f"{record.description.response}, {condition_text(where)}"
    return replace(
        part,
        description=replace(record.description, response=response),
        areas=replace(part.areas, labels=labels.droplevel(fixed)),
    )


def only_areas(record: Record, kept: IntArray) -> Record:
    """What tables and figures need, for some of the areas."""
    draws = record.posterior[
        list({"area_mean", record.description.total_of, *record.parts_of_ratio})
    ]
    return replace(
        record,
        areas=record.areas.only(kept),
        posterior=draws.isel(area=kept),
        columns={name: column[kept] for name, column in record.columns.items()},
        likelihood=None,
        area_residuals=residuals_of(record, kept),
        benchmarked_regions={name: x[kept] for name, x in record.benchmarked_regions.items()},
        outside={},
    )


def each_outcome(record: Record) -> list[tuple[object, IntArray, Record]]:
    """Each outcome's name, rows and part of the fit. Without outcomes, None and the whole."""
    parts = record.areas.by_outcome.items()
    return [
        (name, rows, record if name is None else only_areas(record, rows)) for name, rows in parts
    ]


def residuals_of(record: Record, kept: IntArray | slice) -> tuple[dict[str, Any], ...]:
    return tuple(
        {name: x[kept] if isinstance(x, np.ndarray) else x for name, x in each.items()}
        for each in record.area_residuals
    )


def only_grouped(record: Record, by: Any) -> tuple[Record, list[str]]:
    """The areas that belong to a group of ``by``, and a note on any others."""
    areas, kept = record.areas, has_group(record.areas, by)
    if kept.all():
        return record, []
    if not kept.any():
        raise InputError("No area has a group: all the labels are blank.")
    outside = areas.labels[~kept].get_level_values(place_column(areas)).unique()
    note = f"{len(outside):,} area(s) belong to no group, and are left out: {listing(outside, 3)}."
    return only_areas(record, np.flatnonzero(kept)), [note]


def only_category(record: Record, category: Any) -> Record:
    """One category or indicator, as a fit that has no others."""
    areas, description = record.areas, record.description
    position = category_positions(areas, [category])[0]
    part = _with_categories(record, position)
    bounds = areas.bounds if areas.category_bounds is None else areas.category_bounds[position]
    response = f"{description.response}: {category}" if areas.has_indicators else str(category)
    return replace(
        part,
        description=replace(description, response=response),
        areas=replace(part.areas, bounds=(bounds[0], bounds[1]), averages=None),
    )


def shown_part(record: Record, where: Where, category: Any) -> Record:
    """What a figure shows. Indicators share no axis, so without a choice it shows the first."""
    if category is None and record.areas.has_indicators:
        category = record.areas.categories[0]  # type: ignore[index]
    return only_where(record if category is None else only_category(record, category), where)


def only_averages(record: Record, problem: str, category: Any = None) -> Record:
    """The chosen categories, or all. One that is no average is refused, or else left out."""
    areas = record.areas
    if category is None and (areas.averages is None or areas.categories is None):
        return record
    positions = category_positions(areas, areas.categories if category is None else category)
    names = areas.categories[positions]  # type: ignore[index]
    is_average = names.isin(names if areas.averages is None else areas.averages)
    if not is_average.all():
        reason = f"An indicator that is no average {problem}: {listing(names[~is_average])}."
        if category is not None or not is_average.any():
            raise InputError(
                f"{reason} For a region's own, fit the model with the regions as area."
            )
        warn(f"{reason} The table has only {listing(names[is_average])}.", depth=3)
    if np.array_equal(positions[is_average], np.arange(len(areas.categories))):  # type: ignore[arg-type]
        return record
    return _with_categories(record, positions[is_average])


def category_positions(areas: AreaTable, categories: Any) -> IntArray:
    if areas.categories is None:
        raise InputError("This model has no categories. Leave category out.")
    wanted = listed(categories)
    for category in wanted if len(wanted) else [None]:
        check_choice("category", category, areas.categories)
    return areas.categories.get_indexer(wanted)


def _with_categories(record: Record, at: Any) -> Record:
    """Several positions keep the categories' axis, and a single number removes it."""
    areas, bounds = record.areas, record.areas.category_bounds
    keeps_axis = np.ndim(at) == 1
    areas = replace(
        areas,
        direct=areas.direct[:, at],
        direct_se=areas.direct_se[:, at],
        adjusted_direct=None if areas.adjusted_direct is None else areas.adjusted_direct[:, at],
        design_se=None if areas.design_se is None else areas.design_se[:, at],
        categories=areas.categories[at] if keeps_axis else None,  # type: ignore[index]
        category_bounds=bounds[at] if keeps_axis and bounds is not None else None,
    )
    columns = {name: v[:, at] if v.ndim > 1 else v for name, v in record.columns.items()}
    dimension = record.posterior["area_mean"].dims[-1]
    return replace(
        record,
        areas=areas,
        posterior=record.posterior.isel({dimension: at}),
        columns=columns,
        outside={},
    )


def horseshoe_variables(record: Record) -> list[str]:
    """The name of any horseshoe's coefficients. A multinomial model has them in each step."""
    names = record.description.parameters
    return [x for x in names if str(record.posterior[x].dims[-1]).endswith(COVARIATES)]
