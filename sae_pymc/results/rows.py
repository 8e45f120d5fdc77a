"""Rows of a table of estimates: choosing them, naming them, and the direct estimates' CV."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, check_choice, listing, suggestion
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import match_domains
from sae_pymc.inputs.labels import match_labels
from sae_pymc.inputs.spellings import label_key
from sae_pymc.results.record import Record
from sae_pymc.results.selection import listed, place_column

_MOST_DENSITIES = 12


def table_index(labels: pd.Index, categories: pd.Index | None) -> pd.Index:
    """The index of a table with a row for each label, or for each label and category."""
    if categories is None:
        return labels.copy()
    name = "indicator" if categories.name == "indicator" else "category"
    if labels.nlevels == 1:
        return pd.MultiIndex.from_product([labels, categories], names=[labels.name, name])
    repeated = labels.repeat(len(categories))
    levels = [repeated.get_level_values(level) for level in range(labels.nlevels)]
    last = categories[np.tile(np.arange(len(categories)), len(labels))]
    return pd.MultiIndex.from_arrays([*levels, last], names=[*labels.names, name])


def row_names(index: pd.Index) -> list[str]:
    """Each row's area, followed by its year or category if it has one."""
    if isinstance(index, pd.MultiIndex):
        return [": ".join(map(str, label)) for label in index]
    return [str(label) for label in index]


def direct_cv(table: pd.DataFrame) -> Array:
    """NaN where there is none. A standard error of zero is none: it is not known precision."""
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = table["direct_se"].to_numpy() / np.abs(table["direct"].to_numpy())
    return np.where(np.isfinite(cv) & (cv > 0), cv, np.nan)


def row_positions(table: AreaTable, areas: object = None, category: object = None) -> IntArray:
    """Where some areas, and one category or all, stand in the table of estimates."""
    positions = np.arange(len(table))
    if areas is not None:
        positions = _area_positions(table, areas)
    if table.categories is None:
        if category is not None:
            raise InputError("This model has no categories. Leave category out.")
        return positions
    width = len(table.categories)
    if category is None:
        return (positions[:, None] * width + np.arange(width)).ravel()
    check_choice("category", category, table.categories)
    return positions * width + table.categories.get_loc(category)


def _area_positions(table: AreaTable, areas: object) -> IntArray:
    """With several columns, a tuple names one row, and a place's label all of its rows."""
    labels = table.labels
    is_domain = isinstance(areas, tuple) and len(areas) == labels.nlevels > 1
    is_domain = is_domain and label_key(areas[-1]) in set(map(label_key, labels.unique(-1)))  # type: ignore[index]
    wanted = listed([areas] if is_domain else areas)
    if wanted.empty:
        raise InputError("areas is empty. Name at least one, or leave it out for all.")
    if labels.nlevels == 1 or isinstance(wanted[0], tuple):
        return match_domains(wanted, labels, "Areas", "the fit")
    codes, places = labels.get_level_values(place_column(table)).factorize()
    chosen = match_labels(wanted, places, "Areas", "the fit")
    return np.concatenate([np.flatnonzero(codes == place) for place in chosen])


def spanning(table: pd.DataFrame) -> pd.DataFrame:
    """The rows in the order of their estimates; among many, a few at even steps of rank."""
    table = table.sort_values("estimate", ascending=False, kind="stable")
    if len(table) <= 1.5 * _MOST_DENSITIES:
        return table
    return table.iloc[np.linspace(0, len(table) - 1, _MOST_DENSITIES).round().astype(int)]


def draws_of(record: Record, shown: AreaTable, positions: IntArray, name: str) -> Array:
    """The draws, as (draws, rows), of some rows of the table ``shown``, which may be another's."""
    areas, draws = record.areas, record.samples["area_mean"]
    if (shown.categories is None) != (areas.categories is None):
        raise InputError(
            f"The fit '{name}' cannot be shown with this one: only one has categories."
        )
    if shown.labels.nlevels != areas.labels.nlevels:
        raise InputError(
            f"The fit '{name}' has a row for each {listing(areas.labels.names)}, and this one for "
            f"each {listing(shown.labels.names)}."
        )
    among = f"the fit '{name}'"
    area, category = divmod(positions, 1 if shown.categories is None else len(shown.categories))
    distinct, codes = np.unique(area, return_inverse=True)
    area = match_domains(shown.labels[distinct], areas.labels, "Areas", among)[codes]
    if shown.categories is None:
        return draws[:, area]
    distinct, codes = np.unique(category, return_inverse=True)
    category = match_labels(shown.categories[distinct], areas.categories, "Categories", among)
    return draws[:, area, category[codes]]


def label_columns(areas: AreaTable, index: pd.Index, names: str | Sequence[str]) -> pd.DataFrame:
    """The labels of the rows ``index``, with some of the user's columns after the first."""
    labels = index.to_frame(index=False)
    area = row_positions(areas) // (len(index) // len(areas))
    for name in reversed([names] if isinstance(names, str) else list(names)):
        if name in labels:
            continue
        if name not in areas.attributes:
            raise InputError(
                f"The table of areas has no column '{name}' with one value per area. "
                f"{suggestion(name, areas.attributes)}"
            )
        labels.insert(1, name, areas.attributes[name].iloc[area].to_numpy())
    return labels
