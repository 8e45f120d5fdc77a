"""A benchmark for a fit of several indicators, split into one for each."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from sae_pymc.errors import InputError, listing
from sae_pymc.hierarchy.benchmark import Benchmark
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.numerics.benchmark import Constraint


def by_indicator(benchmark: Any, areas: AreaTable) -> dict[int, Benchmark]:
    """The benchmark of each indicator that has one, under its position among the indicators."""
    assert areas.categories is not None
    found = _by_name(benchmark, areas)
    for name in found:
        if name not in (areas.averages or ()):
            raise InputError(
                f"The benchmark has a figure for '{name}', which is no mean, headcount, gap or "
                f"severity of this model. Its indicators are {listing(areas.categories)}."
            )
    return {areas.categories.get_loc(name): own for name, own in found.items()}


def indicator_alone(areas: AreaTable, column: int | None) -> AreaTable:
    """The areas as a fit of that one indicator would have them. None leaves them as they are."""
    if column is None:
        return areas
    assert areas.category_bounds is not None
    return replace(
        areas, direct=areas.direct[:, column], direct_se=areas.direct_se[:, column],
        categories=None, averages=None, category_bounds=None,
        bounds=tuple(areas.category_bounds[column].tolist()),
    )  # fmt: skip


def for_indicator(constraint: Constraint, areas: AreaTable, column: int | None) -> Constraint:
    """The constraint, with its indicator named in its text."""
    if column is None or areas.categories is None:
        return constraint
    text = f"For '{areas.categories[column]}': {constraint.text[0].lower()}{constraint.text[1:]}"
    return replace(constraint, text=text)


def _by_name(benchmark: Any, areas: AreaTable) -> dict[Any, Benchmark]:
    whole = benchmark if isinstance(benchmark, Benchmark) else Benchmark(benchmark)
    value, averages = whole.value, areas.averages or ()
    if not averages:
        raise InputError(
            "Only a mean, headcount, gap or severity can be benchmarked, and the model has none."
        )
    if isinstance(value, str):
        return dict.fromkeys(averages, whole)
    if (
        isinstance(value, pd.Series)
        and value.index.names[-1] == "indicator"
        and value.index.nlevels > 1
    ):
        value = {name: rows.droplevel(-1) for name, rows in value.groupby(level=-1, observed=True)}
    if isinstance(value, Mapping | pd.Series) and len(value):
        entries = dict(value.items())
        if whole.by is None or all(key in areas.categories for key in entries):  # type: ignore[operator]
            return {
                name: own if isinstance(own, Benchmark) else replace(whole, value=own)
                for name, own in entries.items()
            }
        if all(isinstance(own, Mapping | pd.Series) for own in entries.values()):
            names = dict.fromkeys(name for own in entries.values() for name in own.keys())  # noqa: SIM118
            return {
                name: replace(whole, value={k: v[name] for k, v in entries.items() if name in v})
                for name in names
            }
    if len(averages) == 1:
        return {averages[0]: whole}
    raise InputError(
        f"Say which indicator the benchmark is for, as in {{'{averages[-1]}': figure}}, "
        "where the figure is a number, 'sample' or a Benchmark."
    )
