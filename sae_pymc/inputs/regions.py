"""Areas grouped into regions, with weights: what benchmarks and aggregates both need."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, listing, suggestion
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.domains import domain_columns, factorize_domains, match_domains
from sae_pymc.inputs.frames import nonnegative
from sae_pymc.inputs.twins import check_levels

_WHAT = "area table"


def area_column(areas: AreaTable, source: Any, role: str) -> pd.DataFrame:
    """A one-column frame from a column's name, or from a mapping or Series keyed by area."""
    if isinstance(source, str):
        if source not in areas.attributes.columns:
            raise InputError(
                f"The area table has no column '{source}' with one value per area. "
                + suggestion(source, areas.attributes.columns)
            )
        return areas.attributes[[source]]
    if not isinstance(source, Mapping | pd.Series):
        raise InputError(f"The {role} must be a column's name, or a mapping keyed by area.")
    series = pd.Series(source)
    if series.index.has_duplicates:
        twice = series.index[series.index.duplicated()]
        raise InputError(f"The {role} is given more than once for {listing(twice)}.")
    wanted = areas.labels
    if series.index.nlevels == 1:  # with several columns, such a mapping is keyed by the first
        wanted = wanted.get_level_values(0)
    codes, distinct = wanted.factorize()
    positions = match_domains(distinct, series.index, "Areas", f"the mapping to each {role}")[codes]
    name = series.name if isinstance(series.name, str) else role
    return series.iloc[positions].reset_index(drop=True).to_frame(name)


def regions_of(areas: AreaTable, by: Any, weights: Any) -> tuple[IntArray, pd.Index, Array]:
    """Each area's region, the regions' labels, and weights that sum to 1 in each region."""
    region, labels = np.zeros(len(areas), dtype=np.intp), pd.Index(["all areas"], name="region")
    if by is not None and not (isinstance(by, list | tuple) and not by):
        sources = domain_columns(by, "by") if isinstance(by, list | tuple) else [by]
        frame = pd.concat([area_column(areas, source, "region") for source in sources], axis=1)
        region, labels = factorize_domains(frame, list(frame.columns), _WHAT)
        check_levels(labels, _WHAT)
    values = weights_of(areas, weights)
    total = np.bincount(region, values)
    if (total == 0).any():
        raise InputError(f"The weights are all zero in {listing(labels[total == 0])}.")
    return region, labels, values / total[region]


def weights_of(areas: AreaTable, weights: Any) -> Array:
    """Each area's weight as given: the user's, else its size, else its trials."""
    values = areas.default_weights
    if weights is not None:
        frame = area_column(areas, weights, "weight")
        values = nonnegative(frame, frame.columns[0], areas.labels, _WHAT)
    if values is None:
        raise InputError(
            "A mean over areas needs weights, and this model has no population sizes. Name their "
            "column with weights=, or give size= to the model."
        )
    return values
