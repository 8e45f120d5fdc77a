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
from sae_pymc.inputs.random_terms import COVARIATES
from sae_pymc.inputs.regions import area_column
from sae_pymc.inputs.time import is_time, same_times, start_with_years, times_of
from sae_pymc.results.record import Record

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
            not is_time(labels.unique(name)),
            len(labels.unique(name)),
        ),
    )


def time_column(areas: AreaTable) -> str | None:
    """The last of the areas' own columns that looks like time, if any does but the place."""
    labels = areas.labels
    names = [name for name in labels.names if labels.nlevels == 1 or name != place_column(areas)]
    return next((name for name in reversed(names) if is_time(labels.unique(name))), None)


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


def heading(response: str) -> str:
    """A title. Many tables call their column "estimate", which says nothing."""
    says_nothing = response.casefold() in {"estimate", "estimates", "direct", "value", "y"}
    return "Small area estimates" if says_nothing else f"Estimates of {response}"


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
    areas = replace(areas.only(kept), labels=labels.droplevel(fixed))
    draws = record.posterior[list({"area_mean", record.description.total_of})]
    response = f"{record.description.response}, {condition_text(where)}"
    return replace(
        record,
        description=replace(record.description, response=response),
        areas=areas,
        posterior=draws.isel(area=kept),
        columns={name: column[kept] for name, column in record.columns.items()},
        likelihood=None,
        area_residuals=(),
        outside={},
    )


def only_category(record: Record, category: Any) -> Record:
    """One category or indicator, as a fit that has no others."""
    areas, description = record.areas, record.description
    position = _category_positions(areas, [category])[0]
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
    positions = _category_positions(areas, areas.categories if category is None else category)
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


def _category_positions(areas: AreaTable, categories: Any) -> IntArray:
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


def horseshoe_variable(record: Record) -> str | None:
    """The name of a horseshoe's coefficients, if the model has one."""
    names = record.description.parameters
    return next((x for x in names if str(record.posterior[x].dims[-1]).endswith(COVARIATES)), None)
