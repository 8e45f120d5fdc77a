"""Are the areas' effects alike, as the model takes them to be: large and small, in every region?

Each check is a test on the `AreaResiduals`, and speaks only if the harm is worth a warning too.
``docs/real-populations.md`` has their rates of alarm.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.errors import listing
from sae_pymc.inputs.outcomes import about
from sae_pymc.inputs.random_terms import spelled
from sae_pymc.inputs.regions import regions_of
from sae_pymc.numerics.area_residuals import AreaResiduals
from sae_pymc.results.checks.small_areas import FEWEST_AREAS, coverage, smallest_quarter
from sae_pymc.results.record import Record
from sae_pymc.results.selection import each_outcome, only_grouped

# A residual counts as no further out than this, so that one area does not decide a test.
_MOST_SCORE = 3.0
_TREND_LEVEL, _SPREAD_LEVEL, _REGION_LEVEL = 0.02, 0.025, 0.05
# A trend matters if it moves the average area by a share of itself, or the small ones of their sd.
_LEAST_BIAS, _LEAST_BIAS_OF_RARE, _RARE, _LEAST_SHARE_OF_SD = 0.04, 0.12, 0.1, 0.8
_LEAST_COVERAGE_OF_SMALL, _LEAST_COVERAGE_OF_REGIONS = 0.8, 0.85
_LEAST_MEAN_SQUARE = 0.25
_MOST_AREAS_ON_GRID = 5000


@dataclass(frozen=True, eq=False)
class _Effects:
    """The residuals as draws of one variance, which is estimated afresh, plus their noise."""

    found: AreaResiduals

    @property
    def sampled(self) -> Mask:
        return self.found.sampled

    @cached_property
    def noise(self) -> Array:
        return self.found.noise[self.sampled]

    @cached_property
    def _fitted(self) -> tuple[Array, float]:
        residual, noise = self.found.residual[self.sampled], self.noise
        least, variance = 0.05 * float(np.median(noise)), float(np.var(residual))
        for _ in range(8):  # Fisher's scoring
            weight = 1 / (noise + variance)
            residual = residual - np.average(residual, weights=weight)
            variance = max(float(np.average(residual**2 - noise, weights=weight**2)), least)
            variance = variance or float(np.var(residual))
        return residual, variance

    @property
    def centred(self) -> Array:
        return self._fitted[0]

    @property
    def variance(self) -> float:
        return self._fitted[1]

    @cached_property
    def weight(self) -> Array:
        return 1 / (self.noise + self.variance)

    @cached_property
    def residual(self) -> Array:
        """With the extremes pulled in."""
        most = _MOST_SCORE / np.sqrt(self.weight)
        clipped = np.clip(self.centred, -most, most)
        return clipped - np.average(clipped, weights=self.weight)

    @cached_property
    def shrinkage(self) -> Array:
        """The regression's weight in each area's estimate, sampled or not."""
        every = np.ones(len(self.sampled))
        every[self.sampled] = self.noise * self.weight
        return every

    @property
    def can_be_tested(self) -> bool:
        return self.sampled.sum() >= FEWEST_AREAS and np.ptp(self.found.residual[self.sampled]) > 0


def _effects_of(record: Record) -> list[_Effects]:
    every = [_Effects(AreaResiduals(**saved)) for saved in record.area_residuals]
    return [effects for effects in every if effects.can_be_tested]


def _mean_square(effects: _Effects, explained: float, freedom: int) -> float:
    """Of what a fit to the residuals leaves. Noise is overstated for a rare trait, so it may be
    well below 1."""
    left = effects.weight @ effects.residual**2 - explained
    return float(max(left / (len(effects.weight) - 1 - freedom), _LEAST_MEAN_SQUARE))


def _p_value(effects: _Effects, explained: float, freedom: int) -> float:
    """The F test of a weighted sum of squares."""
    ratio = explained / freedom / _mean_square(effects, explained, freedom)
    return float(special.fdtrc(freedom, len(effects.weight) - 1 - freedom, ratio))


def size_warnings(record: Record, skip_variance: bool) -> list[str]:
    """A trend with the areas' population sizes, and a variance that falls with them."""
    areas, every = record.areas, _effects_of(record)
    if areas.size is None or not (areas.size > 0).all() or np.ptp(np.log(areas.size)) < 0.1:
        return []
    is_rare = areas.bounds[1] == 1 and np.nanmean(areas.direct) < _RARE
    least = _LEAST_BIAS_OF_RARE if is_rare else _LEAST_BIAS
    term = f"by_size({spelled(areas.labels.names)})"
    trends = [_trend(effects, areas.size, least, _TREND_LEVEL / len(every)) for effects in every]
    if "size()" in record.description.formula.replace(" ", ""):
        trends = []
    spreads = [
        _spread(effects, areas.size, term, _SPREAD_LEVEL / len(every))
        for effects in every
        if not skip_variance
    ]
    return [text for found in (trends, spreads) if (text := next(filter(None, found), ""))]


def _trend(effects: _Effects, size: Array, least_bias: float, level: float) -> str:
    """Small areas have little sample, and are drawn to the level of the large ones."""
    found, weight, sampled = effects.found, effects.weight, effects.sampled
    logs = np.log(size) - np.average(np.log(size[sampled]), weights=weight)
    information = weight @ logs[sampled] ** 2
    if np.ptp(logs[sampled]) < 0.1:
        return ""
    slope = (weight * logs[sampled]) @ effects.residual / information
    if _p_value(effects, slope**2 * information, 1) >= level:
        return ""
    shift = -slope * logs * effects.shrinkage
    bias = float(np.mean(found.gain * shift))
    small, sign = smallest_quarter(size), np.sign(np.nan_to_num(np.mean(found.gain), nan=1))
    in_sds = shift[small].mean() / np.sqrt(effects.variance * effects.shrinkage[small].mean())
    if abs(bias) > least_bias:
        harm = f"the average area too {'high' if bias > 0 else 'low'} by about {abs(bias):.0%}"
    elif abs(in_sds) > _LEAST_SHARE_OF_SD:
        side = "high" if sign * in_sds > 0 else "low"
        harm = f"the smallest quarter too {side} by about {abs(in_sds):.1f} posterior sds"
    else:
        return ""
    rising = sign * slope > 0
    return (
        f"Beyond what the covariates explain, {found.subject} is {'higher' if rising else 'lower'} "
        "in large areas than in small ones. The small ones are drawn to the level of the large, "
        f"which puts {harm}. " + found.for_covariates.replace("{}", "log(size())")
    )


def _spread(effects: _Effects, size: Array, term: str, level: float) -> str:
    """The likelihood ratio of a variance a + b / size to a constant one, on a grid."""
    sampled, relative = effects.sampled, 1 / size / np.mean(1 / size)
    some = slice(None, None, 1 + sampled.sum() // _MOST_AREAS_ON_GRID)
    squares, noise, own = effects.residual[some] ** 2, effects.noise[some], relative[sampled][some]
    # The score at b = 0 spares most fits the grid.
    if (own - own.mean()) @ (effects.weight[some] ** 2 * squares - effects.weight[some]) <= 0:
        return ""
    if special.ndtr(-np.sqrt(_best_variances(squares, noise, own, effects.variance)[0])) >= level:
        return ""
    # The extremes may not decide the test, but they are what the intervals miss.
    _, total, share = _best_variances(effects.centred[some] ** 2, noise, own, effects.variance)
    small = smallest_quarter(size)
    actual = total * (1 - share + share * relative[small])
    shrinkage = effects.shrinkage[small]
    claimed = effects.variance * shrinkage
    covered = coverage(claimed, claimed + shrinkage**2 * (actual - effects.variance))
    if covered >= _LEAST_COVERAGE_OF_SMALL:
        return ""
    return (
        f"Beyond what the covariates explain, {effects.found.subject} varies more among small "
        "areas than among large ones, and the model gives all one variance. The intervals of the "
        f"smallest quarter will cover about {covered:.0%}. "
        + effects.found.for_terms.replace("{}", term)
    )


def _best_variances(
    squares: Array, noise: Array, relative: Array, constant: float
) -> tuple[float, float, float]:
    """The fall in deviance, the average variance, and its share that goes with ``relative``."""
    totals, shares = constant * np.geomspace(0.3, 100, 30), np.linspace(0, 1, 9)
    deviance = np.empty((len(shares), len(totals)))
    for row, share in enumerate(shares):
        variance = noise + totals[:, None] * (1 - share + share * relative)
        deviance[row] = np.sum(np.log(variance) + squares / variance, axis=1)
    row, column = divmod(int(deviance.argmin()), len(totals))
    return float(deviance[0].min() - deviance.min()), totals[column], shares[row]


def region_warning(record: Record, by: Any, weights: Any) -> str:
    """Do groups of areas differ by more than their areas' independent effects would make them?

    The arguments are those of `Fit.aggregate`.
    """
    parts = each_outcome(only_grouped(record, by)[0])
    return next(
        filter(None, (about(x, _of_regions(part, by, weights)) for x, _, part in parts)), ""
    )


def _of_regions(record: Record, by: Any, weights: Any) -> str:
    every, (region, labels, share) = _effects_of(record), regions_of(record.areas, by, weights)
    if any(_are_inside(own, region) for own in record.benchmarked_regions.values()):
        return ""  # their intervals have grown by what the model missed in them
    for effects in every:
        covered = _coverage_of_regions(effects, region, share, _REGION_LEVEL / len(every))
        if covered < _LEAST_COVERAGE_OF_REGIONS:
            names, table = list(map(str, labels.names)), record.areas.attributes
            lacking = [name for name in names if name not in table]
            first = f"Give the model's tables a column {listing(lacking)}. " if lacking else ""
            if not lacking and record.likelihood is not None and record.likelihood.per_unit:
                first = f"See that the sample has {listing(names)} too. "
            return (
                f"Beyond what the model explains, {effects.found.subject} differs between the "
                f"groups of {listing(names)}. The model takes their areas as independent, so the "
                f"groups' intervals are too short, and will cover about {covered:.0%}. {first}"
                + effects.found.for_terms.replace("{}", _term_for(record, names))
            )
    return ""


def _term_for(record: Record, names: list[str]) -> str:
    """An effect for each group, and with several outcomes one for each of those."""
    outcome = record.areas.outcome
    groups = spelled(name for name in names if name != outcome)
    if outcome not in record.areas.labels.names or not groups:
        return f"(1 | {spelled(names)})"
    return f'correlated({spelled([outcome])}, by={groups}, name="regional")'


def _are_inside(inner: IntArray, outer: IntArray) -> bool:
    """Whether every area has an ``inner`` region, and each of those lies in one ``outer``."""
    pairs = np.unique(np.stack([inner, outer]), axis=1)
    return bool(inner.min() >= 0 and pairs.shape[1] == len(np.unique(inner)))


def _coverage_of_regions(effects: _Effects, region: IntArray, share: Array, level: float) -> float:
    """An analysis of variance of the residuals. The coverage is 95% unless that is significant."""
    own, count = region[effects.sampled], int(region.max()) + 1
    weight, residual = effects.weight, effects.residual
    information = np.bincount(own, weight, count)
    groups, seen = int(np.count_nonzero(information)), information > 0
    if groups < 2 or len(own) - groups < FEWEST_AREAS // 2:
        return 0.95
    between = np.sum(np.bincount(own, weight * residual, count)[seen] ** 2 / information[seen])
    if _p_value(effects, between, groups - 1) >= level:
        return 0.95
    total, chance = information.sum(), _mean_square(effects, between, groups - 1) * (groups - 1)
    variance = (between - chance) / (total - information @ information / total)
    borrowed = np.bincount(region, share * effects.shrinkage)
    claimed = effects.variance * np.bincount(region, share**2 * effects.shrinkage)
    claimed += borrowed**2 / total
    return coverage(claimed, claimed + variance * borrowed**2 * (1 - 1 / groups))
