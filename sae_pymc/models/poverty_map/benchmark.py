"""A poverty map's benchmark: figures for its averages, met by adjusting each draw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sae_pymc._types import Array
from sae_pymc.hierarchy.benchmark import resolve_benchmark
from sae_pymc.hierarchy.indicator_benchmarks import by_indicator, for_indicator, indicator_alone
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
        # A region in which a draw has nobody poor could not be scaled.
        if np.isfinite(low) and np.isinf(high):
            draws = np.where(fixed, draws, np.maximum(draws, 1e-100))
        return replace(constraint, figure=target).adjust(draws, self.bounds, fixed)


def read_benchmark(benchmark: Any, areas: AreaTable) -> tuple[IndicatorBenchmark, ...]:
    """Outside figures come first, and of those the mean's, whose unit is most easily mistaken."""
    if benchmark is None:
        return ()
    found = []
    for column, own in by_indicator(benchmark, areas).items():
        alone = indicator_alone(areas, column)
        constraint = resolve_benchmark(own, alone, pooled=True)
        assert constraint is not None
        constraint = for_indicator(constraint, areas, column)
        found.append(IndicatorBenchmark(column, alone.bounds, constraint))
    return tuple(sorted(found, key=lambda x: (x.constraint.from_sample, np.isfinite(x.bounds[1]))))
