"""Checks on a benchmark's figures: can they be meant, and what do they do to the uncertainty?"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import InputError, listing, rounded
from sae_pymc.hierarchy.indicator_benchmarks import indicator_alone
from sae_pymc.hierarchy.sample_figure import figure_se, survey_figure, surveyed_sizes
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.regions import area_column
from sae_pymc.inputs.time import is_time
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.raking import by_category
from sae_pymc.numerics.regions import Regions
from sae_pymc.results.checks.survey import thinned
from sae_pymc.results.selection import groups_of, label_text

if TYPE_CHECKING:  # a loaded fit needs no PyMC
    from sae_pymc.hierarchy.specification import Specification

_IMPLAUSIBLE_SCORE = 4.0
_LEAST_SPREAD_KEPT = 0.5
# Outside figures would lie this close to the survey's estimates so seldom.
_CHANCE_OF_SUCH_AGREEMENT = 0.01
_LEAST_SHARE_OF_ROWS = 0.9
_LEAST_GAP_IN_SIZES = 0.005
# Weights that are further from the sizes are on a scale of their own.
_MOST_RATIO_OF_SIZES = 1.5


def benchmark_warnings(
    specification: Specification, draws: Array, rng: np.random.Generator
) -> list[str]:
    """For a factory's benchmark. ``draws`` are those of the area means under it."""
    if not specification.constraints:
        return []
    try:
        free = specification.unbenchmarked_draws(rng)
    except InputError:  # only the benchmark makes this posterior proper
        free = None
    found = []
    for column, constraint in specification.constraints.items():
        areas, at = indicator_alone(specification.areas, column), ... if column is None else column
        found += missing_areas(constraint, areas)
        if free is not None:
            before, after = free[:, :, at], thinned(draws)[:, :, at]
            found += implausible(constraint, areas, before)
            found += _erased_uncertainty(constraint, areas, before, after)
    return list(dict.fromkeys(found))


def implausible(
    constraint: Constraint, areas: AreaTable, draws: Array, from_survey: bool = False
) -> list[str]:
    """Warn of a figure, or a sum of figures, far out in the unbenchmarked model's ``draws``.

    A figure ``from_survey`` may differ from the model by its own sampling error.
    """
    if constraint.from_sample:
        return []
    figure = by_category(constraint).figure
    predicted = constraint.mean(np.moveaxis(draws, 1, -1)).reshape(len(draws), *figure.shape)
    error = np.broadcast_to(constraint.se, figure.shape)
    if from_survey:
        error = figure_se(areas, constraint, survey_figure(areas, constraint, False)[1])
    score, centre = _scores(figure, predicted, error)
    if score.max() > _IMPLAUSIBLE_SCORE:
        worst = np.unravel_index(score.argmax(), score.shape)
        far = np.array(constraint.labels)[(score > _IMPLAUSIBLE_SCORE).any(0)]
        at_worst = ", at worst" if len(far) > 1 else ""
        return [
            f"The benchmark is far from what the model expects for {listing(far)}: "
            f"{figure[worst]:.4g} against {centre[worst]:.4g}, or {score[worst]:.0f} standard "
            f"deviations{at_worst}. Check that it is a mean in the unit of the data, not a total "
            "or a percentage, and that the population sizes are of the same year. If so, the model "
            "fits poorly there."
        ]
    found = []
    for groups, names in _sums(constraint, areas):
        together, noise = groups.mean(figure), np.sqrt(groups.mean(groups.weights * error**2))
        score, centre = _scores(together, groups.mean(predicted), noise)
        worst = np.unravel_index(score.argmax(), score.shape)
        found.append((score[worst], together[worst], centre[worst], names[worst[-1]]))
    distance, given, expected, where = max(found, default=(0, 0, 0, ""))
    if distance <= _IMPLAUSIBLE_SCORE:
        return []
    return [
        "The benchmark's figures are each plausible, but together too "
        f"{'high' if given > expected else 'low'}{where}: they average {given:.4g} where the model "
        f"expects {expected:.4g}, or {distance:.0f} standard deviations. Totals do that when the "
        "population sizes are of another year, or count other units: give the figures as means, "
        "or use sizes that match them."
    ]


def _scores(figure: Array, predicted: Array, error: Array) -> tuple[Array, Array]:
    """Each figure's distance from the median of its draws, in sds on that side; and the median."""
    low, centre, high = np.quantile(predicted, [0.05, 0.5, 0.95], axis=0)
    spread = np.hypot(np.where(figure > centre, high - centre, centre - low) / 1.645, error)
    return np.abs(figure - centre) / (spread + 1e-9 * np.abs(figure) + 1e-300), centre


def _sums(constraint: Constraint, areas: AreaTable) -> Iterator[tuple[Regions, list[str]]]:
    """The regions grouped by each of several columns, such as the year, and then all together."""
    size = constraint.region_weight
    if size is None or constraint.count == 1:
        return

    def grouped(group: IntArray) -> Regions:
        return Regions(group, size / np.bincount(group, size)[group])

    for name in constraint.by if len(constraint.by) > 1 else ():
        values = area_column(areas, name, "region")[name].iloc[constraint.first_areas]
        group, labels = pd.factorize(values)
        yield grouped(group), [f" for {name} {label_text(label)}" for label in labels]
    yield grouped(np.zeros(constraint.count, int)), [""]


def missing_areas(constraint: Constraint, areas: AreaTable) -> list[str]:
    """Warn of an area that is in its region in one year, say, and not in another with a figure."""
    labels, counted = areas.labels, constraint.weights > 0
    for over in [name for name in constraint.by if name in labels.names and labels.nlevels > 1]:
        place, places = groups_of(areas, [name for name in labels.names if name != over])
        region = groups_of(areas, [name for name in constraint.by if name != over])[0]
        period, periods = groups_of(areas, over)
        rows = pd.DataFrame({"region": region, "place": place, "period": period})[counted]
        figures = rows[["region", "period"]].drop_duplicates()
        expected = rows[["region", "place"]].drop_duplicates().merge(figures)
        # Counties inside states are no incomplete table of counties by states.
        if not is_time(periods) and len(rows) < _LEAST_SHARE_OF_ROWS * len(expected):
            continue
        absent = expected.merge(rows, how="left", indicator=True).query("_merge == 'left_only'")
        if len(absent):
            at = places[absent["place"]].to_flat_index()
            names = [
                f"{', '.join(map(str, own)) if isinstance(own, tuple) else own} in {label_text(t)}"
                for own, t in zip(at, periods[absent["period"]], strict=True)
            ]
            return [
                f"Some areas are in the benchmark's region for one {over}, and missing from it for "
                f"another: {listing(names)}. That figure is shared among the other areas. If it "
                "covers the missing ones too, give each a row with its size and no estimate."
            ]
    return []


def _erased_uncertainty(
    constraint: Constraint, areas: AreaTable, before: Array, after: Array
) -> list[str]:
    """Warn where the survey's own figure, taken as known, leaves an area little uncertainty."""
    if not (constraint.from_sample or _is_the_surveys(constraint, areas)):
        return []
    was, now = (np.ptp(np.quantile(x, [0.05, 0.95], axis=0), axis=0) for x in (before, after))
    is_uncertain = was > 1e-9 * np.abs(before[0])
    kept = np.where(is_uncertain, now / np.where(is_uncertain, was, 1), 1)
    kept = kept.reshape(len(areas), -1).min(1)
    worst = np.argsort(kept, kind="stable")[: np.count_nonzero(kept < _LEAST_SPREAD_KEPT)]
    if not len(worst):
        return []
    whose = "is the survey's own" if constraint.from_sample else "all but equals the survey's own"
    return [
        f"The benchmark {whose} estimate, and is taken as known. That removes most of the "
        f"uncertainty of {listing(areas.labels[worst])}: an interval keeps as little as "
        f"{kept.min():.0%} of its length, and is too short. Fit without benchmark=, and give the "
        "same figures to fit.benchmarked()."
    ]


def _is_the_surveys(constraint: Constraint, areas: AreaTable) -> bool:
    """Whether given figures are closer to the survey's estimates than its errors make likely."""
    figure = by_category(constraint).figure
    for per_unit in (False, True) if np.isfinite(areas.n).all() else (False,):
        own, share, _ = survey_figure(areas, constraint, per_unit)
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = figure - own.reshape(constraint.count, -1).T
            scores = gap / figure_se(areas, constraint, share)
        scores = scores[np.isfinite(scores)]
        if len(scores) and special.chdtr(len(scores), scores @ scores) < _CHANCE_OF_SUCH_AGREEMENT:
            return True
    return False


def other_population(areas: AreaTable, estimates: Array) -> list[str]:
    """A note for sizes that are not the survey's population, with what that does to the counts."""
    surveyed, sizes = surveyed_sizes(areas), areas.size
    if surveyed is None or sizes is None or estimates.ndim > 1:
        return []
    ratio = sizes.sum() / surveyed.sum()
    if not _LEAST_GAP_IN_SIZES < abs(np.log(ratio)) < np.log(_MOST_RATIO_OF_SIZES):
        return []
    ours, theirs = float(sizes @ estimates), float(surveyed @ np.nan_to_num(areas.direct))
    return [
        f"The areas' sizes add up to {sizes.sum():,.0f}, which is {abs(ratio - 1):.1%} "
        f"{'more' if ratio > 1 else 'less'} than the survey's population of "
        f"{surveyed.sum():,.0f}. Counts and totals are the estimates times these sizes, and come "
        f"to {rounded(ours, 4)} against the survey's {rounded(theirs, 4)}. Rates and counts can "
        "both match the survey's only with sizes that add up to its population."
    ]
