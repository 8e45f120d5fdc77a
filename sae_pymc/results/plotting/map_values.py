"""What a map colours: a column of the estimates or the user's series, with a value per place."""

from typing import Any

import numpy as np
import pandas as pd

from sae_pymc.errors import InputError, listing, suggestion
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.labels import match_labels
from sae_pymc.inputs.spellings import label_key
from sae_pymc.results.estimates import estimates
from sae_pymc.results.record import Record
from sae_pymc.results.selection import (
    Where,
    in_order,
    listed,
    matching,
    place_column,
    shown_part,
)


def mapped(
    record: Record, column: str | pd.Series, where: Where, category: Any
) -> tuple[pd.Series, str]:
    """The values, indexed by place, and their name."""
    if isinstance(column, pd.Series):
        return _own_values(record.areas, column, where, category), str(column.name or "value")
    if not isinstance(column, str):
        raise InputError("column must name a column of the estimates, or be a Series by area.")
    part = shown_part(record, where, category)
    require_one_row_each(part.areas)
    table, subject = estimates(part), part.description.response
    if column not in table:
        raise InputError(f"The estimates have no column '{column}'. {suggestion(column, table)}")
    return table[column], subject if column == "estimate" else f"{subject}: {column}"


def require_one_row_each(areas: AreaTable, over: str | None = None) -> None:
    """Refuse a table with several rows for a place, other than along ``over``."""
    if areas.categories is not None:
        raise _several_categories(areas)
    others = [name for name in areas.labels.names if name != over]
    if len(others) > 1:
        raise _several_rows(areas, [name for name in others if name != place_column(areas)])
    if not others:
        raise InputError(f"A map needs a column of places in area, beside '{over}'.")


def _several_categories(areas: AreaTable) -> InputError:
    return InputError(
        f"A map shows one category. Choose it with category=, from {listing(areas.categories)}."  # type: ignore[arg-type]
    )


def _several_rows(areas: AreaTable, names: list[str]) -> InputError:
    example = {name: in_order(areas, name).tolist()[-1] for name in names}
    return InputError(
        f"A map shows one value of {listing(names)}. Choose it, as in where={example!r}."
    )


def _own_values(areas: AreaTable, values: pd.Series, where: Where, category: Any) -> pd.Series:
    """The series may have all the levels of the estimates, or only some, as a change has."""
    place = place_column(areas)
    if isinstance(values.index, pd.RangeIndex) and values.index.name is None:
        raise InputError(
            "The series is indexed by row number, which could be mistaken for the areas. Index "
            f"it by area, as in data.set_index({place!r})[...]."
        )
    if category is not None and areas.categories is None:
        raise InputError("This model has no categories. Leave category out.")
    is_shown = matching(areas, where)
    has_category = values.index.names[-1] not in areas.labels.names and values.index.nlevels > 1
    if areas.categories is not None and has_category:
        if category is None and not areas.has_indicators:
            raise _several_categories(areas)
        chosen = values.index[0][-1] if category is None else category
        values = _level_equal(values, values.index.nlevels - 1, chosen)
    for name in [name for name in values.index.names if name != place]:
        if name in (where or {}) and len(listed(where[name])) == 1 and values.index.nlevels > 1:  # type: ignore[index]
            values = _level_equal(values, name, listed(where[name])[0])  # type: ignore[index]
    if values.index.nlevels > 1:
        unchosen = [name for name in values.index.names if name != place]
        if not set(unchosen) <= set(areas.labels.names):
            raise InputError(f"A map takes one value per area, in a series indexed by '{place}'.")
        raise _several_rows(areas, unchosen)
    if values.index.has_duplicates:
        repeated = listing(values.index[values.index.duplicated()].unique())
        raise InputError(f"A map takes one value per area, and the series repeats {repeated}.")
    codes, places = areas.labels.get_level_values(place).factorize()
    at = match_labels(values.index, places, "Labels of the series", "the fit's areas")
    shown = np.unique(codes[is_shown])
    return values.set_axis(at).reindex(shown).set_axis(places[shown].rename(place))


def _level_equal(values: pd.Series, level: int | str, label: Any) -> pd.Series:
    labels = values.index.get_level_values(level)
    keys = {label_key(label), label_key(f"{label} 00:00:00")}  # a date may be given as text
    is_chosen = np.array([label_key(each) in keys for each in labels])
    if not is_chosen.any():
        raise InputError(f"The series has no '{label}'. {suggestion(label, labels.unique())}")
    return values[is_chosen].droplevel(level)
