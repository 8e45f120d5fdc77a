"""A user's figures as levels, the largest regions first, which agree with each other."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.errors import InputError, listing, rounded
from sae_pymc.hierarchy.benchmark import Benchmark, constraint_of, require_regions
from sae_pymc.hierarchy.indicator_benchmarks import by_indicator, for_indicator, indicator_alone
from sae_pymc.hierarchy.sample_figure import survey_figure
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.regions import weights_of
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.raking import Bounds, by_category, missed, raked
from sae_pymc.numerics.regions import Regions
from sae_pymc.results.checks.finding import Finding
from sae_pymc.results.selection import time_column

# Two levels may differ by this share of a figure, or by one posterior sd, before they are refused.
_GROSS_GAP = 0.1
# Beyond this share and two posterior sds, the note on their difference is a warning.
_DOUBTFUL_GAP = 0.03
_ROUNDING = 1e-12


def levels_of(
    benchmark: Any, areas: AreaTable, per_unit: bool = False
) -> dict[int | None, list[Constraint]]:
    """The levels under None, or under the position of each indicator that has figures."""
    given = list(benchmark) if isinstance(benchmark, list | tuple) else [benchmark]
    if not given or any(each is None for each in given):
        raise InputError(
            "Give the figures to meet: 'sample', a number, a Benchmark, or a list of these."
        )
    found: dict[int | None, list[Benchmark]] = {}
    for each in given:
        each = each if isinstance(each, Benchmark) else Benchmark(each)
        split: Any = by_indicator(each, areas) if areas.has_indicators else {None: each}
        for column, own in split.items():
            found.setdefault(column, []).append(own)
    levels = {}
    for column, benchmarks in found.items():
        alone = indicator_alone(areas, column)
        each = [for_indicator(_level(own, alone, per_unit), areas, column) for own in benchmarks]
        _require_one_weighting(benchmarks, alone)
        levels[column] = sorted(each, key=lambda level: level.count)
    return levels


def _level(benchmark: Benchmark, areas: AreaTable, per_unit: bool) -> Constraint:
    if benchmark.se is not None or benchmark.prior_size is not None:
        raise InputError(
            "These figures are met exactly, and the model supplies the uncertainty, so they take "
            "no se or prior_size. Leave that out. An uncertain figure from another source belongs "
            "in the model's benchmark=."
        )
    if isinstance(benchmark.by, list | tuple) and not benchmark.by:
        benchmark = replace(benchmark, by=None)
    elif areas.labels.nlevels > 1 and (time := time_column(areas)):
        require_regions(benchmark, areas, time)

    def own_figure(regions: Regions, labels: pd.Index) -> tuple[Array, Array, str]:
        return survey_figure(areas, regions, per_unit)

    return constraint_of(benchmark, areas, own_figure)


def _require_one_weighting(benchmarks: list[Benchmark], areas: AreaTable) -> None:
    first, *others = (weights_of(areas, each.weights) for each in benchmarks)
    if not all(np.allclose(x / x.sum(), first / first.sum(), 1e-12, 0) for x in others):
        raise InputError(
            "The levels of figures have different weights, so one is no mean of another. Give "
            "every level the same weights=, or none."
        )


def region_codes(level: Constraint) -> IntArray:
    """Each area's region, and -1 where that has no figure."""
    return level.region if level.left_free is None else np.where(level.left_free, -1, level.region)


def reconciled(
    levels: Sequence[Constraint], draws: Array, bounds: Bounds, fixed: Mask
) -> tuple[list[Constraint], list[Finding]]:
    """Adjust each level to those before it, and say so. The figures are then (categories, regions).

    ``draws`` are (draws, categories, areas). A region of ``fixed`` areas keeps its figure.
    """
    settled: list[Constraint] = []
    findings = []
    for level in map(by_category, levels):
        shared = [(upper, sums) for upper in settled if (sums := _shared_sums(upper, level))]
        predicted = level.mean(draws)
        found = [_disagreement(upper, level, sums, predicted, bounds) for upper, sums in shared]
        if any(text for text, _ in found):
            is_fixed = level.mean(~fixed) == 0
            figure = raked(level.figure, [sums for _, sums in shared], bounds, is_fixed)
            if not any(missed(figure, sums, bounds).any() for _, sums in shared):
                findings += [each for each in found if each.text]
                findings[-1] = _with_largest_move(findings[-1], level, figure)
                level = replace(level, figure=figure)
        settled.append(level)
    return settled, findings


def _shared_sums(upper: Constraint, lower: Constraint) -> Constraint | None:
    """The figures that ``upper`` implies for groups of the regions of ``lower``.

    A group is the least set of areas that is made of whole regions of either level: a nation for
    its regions, or a year for regions by year and sexes by year.
    """
    counted = (upper.weights > 0) | (lower.weights > 0)
    above, below = region_codes(upper)[counted], region_codes(lower)[counted]
    # The last node stands for the areas without a figure, and its group for no common figure.
    last = upper.count + lower.count
    ends = np.where(above < 0, last, above), np.where(below < 0, last, below + upper.count)
    graph = sparse.coo_array((np.ones(len(above)), ends), shape=(last + 1, last + 1))
    component = connected_components(graph, directed=False)[1]
    is_free = component[:-1] == component[last]
    if is_free.all():
        return None
    group = np.zeros(last, int)
    group[~is_free] = np.unique(component[:-1][~is_free], return_inverse=True)[1]

    def grouped(level: Constraint, at: slice) -> Regions:
        size = np.where(is_free[at], 0, level.region_weight)  # type: ignore[arg-type]
        return Regions(group[at], size / np.bincount(group[at], size)[group[at]])

    tops, parts = grouped(upper, slice(upper.count)), grouped(lower, slice(upper.count, None))
    members = pd.Series(upper.labels)[tops.weights > 0].groupby(tops.region[tops.weights > 0])
    return Constraint(
        parts.region, parts.weights, tops.mean(upper.figure), np.zeros(parts.count),
        labels=tuple(members.agg(lambda names: listing(names, 3))),
        left_free=is_free[upper.count :],
    )  # fmt: skip


def _disagreement(
    upper: Constraint, lower: Constraint, sums: Constraint, predicted: Array, bounds: Bounds
) -> Finding:
    """What ``lower`` adds up to, against ``upper``. A gross gap is refused."""
    found, wanted = sums.mean(lower.figure), sums.figure
    gap = np.abs(found - wanted)
    scale = np.minimum(wanted - bounds[0], bounds[1] - wanted)
    if np.isinf(bounds[0]):
        scale = np.maximum(np.abs(wanted), sums.mean(np.abs(lower.figure)))
    if (gap <= _ROUNDING * np.abs(wanted)).all():
        return Finding()
    spread = np.ptp(np.quantile(sums.mean(predicted), [0.16, 0.84], axis=0), axis=0) / 2
    relative = gap / (scale + 1e-300)
    # The survey cannot contradict itself: there only its weights and the sizes differ.
    is_gross = (
        (relative > _GROSS_GAP) & (gap > spread) & (not (upper.from_sample and lower.from_sample))
    )
    worst = np.unravel_index((relative + is_gross).argmax(), gap.shape)
    ours, theirs = _told_apart(found[worst], wanted[worst])
    where = f", for {sums.labels[worst[-1]]}" if upper.by else ""
    weighted = (
        f"Under the areas' weights, the benchmark {level_name(lower)} gives {ours} where that "
        f"{level_name(upper)} gives {theirs}{where}"
    )
    if is_gross.any():
        raise InputError(
            f"The figures contradict each other. {weighted}. Check that they have one unit, one "
            "scale and one year, and for totals that the population sizes are of that year too."
        )
    serious = bool(((relative > _DOUBTFUL_GAP) & (gap > 2 * spread)).any())
    return Finding(f"{weighted}.", serious)


def _with_largest_move(finding: Finding, level: Constraint, figure: Array) -> Finding:
    move = np.abs(figure - level.figure)
    worst = np.unravel_index(move.argmax(), move.shape)
    before, after = _told_apart(level.figure[worst], figure[worst])
    return finding._replace(
        text=f"{finding.text} Rounding does that, and so do sizes that are not the survey's own. "
        f"The figures {level_name(level)} were first adjusted to agree, at most from {before} to "
        f"{after} ('{level.labels[worst[-1]]}'), and the estimates meet the adjusted ones."
    )


def _told_apart(one: Any, other: Any) -> tuple[str, str]:
    """Two numbers, with enough digits to show their difference."""
    relative = abs(one - other) / (abs(other) + 1e-300)
    digits = int(np.clip(2 - np.log10(relative + 1e-300), 4, 12))
    return rounded(one, digits), rounded(other, digits)


def level_name(level: Constraint) -> str:
    """Such as "by region and year"."""
    return f"by {' and '.join(map(str, level.by))}" if level.by else "for all areas"
