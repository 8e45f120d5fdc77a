"""``mean(x)`` and ``size()`` in a formula: each area's own values, for the rows of any table."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from sae_pymc._types import Array, Table
from sae_pymc.errors import InputError
from sae_pymc.inputs.design_matrices import AreaValues
from sae_pymc.inputs.domains import Columns, domain_of_rows, factorize_domains, match_domains
from sae_pymc.inputs.formulas import Formula
from sae_pymc.inputs.frames import numbers, refuse, require_columns
from sae_pymc.inputs.population import read_column, reduce_population
from sae_pymc.inputs.population_source import column_names


@dataclass(frozen=True, eq=False)
class _ByArea:
    area: Columns
    labels: pd.Index
    values: dict[str, Array]

    def __call__(self, frame: pd.DataFrame, what: str) -> dict[str, Array]:
        codes, found = factorize_domains(frame, self.area, what)
        position = match_domains(found, self.labels, "Sampled areas", "the population")[codes]
        return {alias: values[position] for alias, values in self.values.items()}


def from_population(
    formula: Formula, source: Table, area: Columns, size: str | None
) -> AreaValues | None:
    """This takes one more pass over the population, if the formula asks for any."""
    if not formula.of_areas:
        return None
    require_columns(column_names(source), formula.averaged, "population")
    readers = {name: partial(read_column, name) for name in formula.averaged}
    areas = reduce_population(source, area, size, None, extra=readers)
    refuse(
        areas.size == 0, "The population has no units", areas.labels, "Such an area has no mean."
    )
    values = {
        alias: areas.size if name is None else areas.extra_total[name][:, 0] / areas.size
        for alias, name in formula.of_areas.items()
    }
    return _ByArea(area, areas.labels, values)


def from_area_table(formula: Formula, area: Columns, size: Array | None) -> AreaValues:
    """With a row per area, a column is the area's own value already."""
    if size is None and None in formula.of_areas.values():
        raise InputError("size() needs the population sizes. Name their column with size=.")

    def values(frame: pd.DataFrame, what: str) -> dict[str, Array]:
        return {
            alias: np.asarray(size)
            if name is None
            else numbers(frame, name, domain_of_rows(frame, area), what)
            for alias, name in formula.of_areas.items()
        }

    return values
