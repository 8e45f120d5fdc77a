"""A poverty map's benchmark: figures for its averages, met by adjusting each draw."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array
from sae_pymc.errors import InputError, listing
from sae_pymc.hierarchy.benchmark import Benchmark, resolve_benchmark
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.models.poverty_map.census_draws import BENCHMARK, stream
from sae_pymc.numerics.benchmark import Constraint


@dataclass(frozen=True, eq=False)
class IndicatorBenchmark:
    """The figures for the indicator in one ``column`` of the draws, whose range is ``bounds``."""

    column: int
    bounds: tuple[float, float]
    constraint: Constraint

    def combined(self, draws: Array, reference: Array, seeds: Array) -> Array:
        """Each draw's regional means, updated by uncertain figures as by normal observations.

        ``reference`` are draws, as (draws, areas) too, that give those means' variance.
        """
        constraint, (low, high) = self.constraint, self.bounds
        own, variance = constraint.mean(draws), constraint.mean(reference).var(0)
        noise = [stream(seed, BENCHMARK, self.column).normal(0, constraint.se) for seed in seeds]
        gain = variance / np.maximum(variance + constraint.se**2, 1e-300)
        target = own + np.where(constraint.se > 0, gain, 1) * (constraint.figure + noise - own)
        return np.clip(target, low + 1e-12 * np.abs(constraint.figure), high - 1e-12)

    def met(self, draws: Array, target: Array) -> Array:
        """``draws`` (draws, areas), moved to regional means that may differ between draws."""
        constraint, (low, high) = self.constraint, self.bounds
        fixed = constraint.unmoved(np.zeros(draws.shape[1], bool))
        if np.isinf(low):
            return draws + ~fixed * constraint.by_area(target - constraint.mean(draws))
        if np.isinf(high):  # a region in which a draw has nobody poor could not be scaled
            draws = np.where(fixed, draws, np.maximum(draws, 1e-100))
        return replace(constraint, figure=target).adjust(draws, self.bounds, fixed)


def read_benchmark(benchmark: Any, areas: AreaTable) -> tuple[IndicatorBenchmark, ...]:
    """Outside figures come first, and of those the mean's, whose unit is most easily mistaken."""
    if benchmark is None:
        return ()
    assert areas.categories is not None
    assert areas.category_bounds is not None
    found = []
    for name, own in _by_indicator(benchmark, areas).items():
        if name not in (areas.averages or ()):
            raise InputError(
                f"The benchmark has a figure for '{name}', which is no mean, headcount, gap or "
                f"severity of this model. Its indicators are {listing(areas.categories)}."
            )
        column = areas.categories.get_loc(name)
        bounds = tuple(areas.category_bounds[column].tolist())
        alone = replace(
            areas, direct=areas.direct[:, column], direct_se=areas.direct_se[:, column],
            categories=None, averages=None, category_bounds=None, bounds=bounds,
        )  # fmt: skip
        constraint = resolve_benchmark(own, alone, pooled=True)
        assert constraint is not None
        text = f"For '{name}': {constraint.text[0].lower()}{constraint.text[1:]}"
        found.append(IndicatorBenchmark(column, bounds, replace(constraint, text=text)))
    return tuple(sorted(found, key=lambda x: (x.constraint.from_sample, np.isfinite(x.bounds[1]))))


def _by_indicator(benchmark: Any, areas: AreaTable) -> dict[Any, Benchmark]:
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
        f"Say which indicator the benchmark is for, as in benchmark={{'{averages[-1]}': figure}}, "
        "where the figure is a number, 'sample' or a Benchmark."
    )
