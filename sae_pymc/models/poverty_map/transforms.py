"""The scale on which incomes are modelled, and the inverse transform from it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from sae_pymc._types import Array

TRANSFORMS = ("normal_scores", "log_shift", "box_cox", "log", None)

# The inverse transform is a table of this many values, reaching this many sds beyond the sample.
_TABLE_SIZE = 8193
_TABLE_MARGIN = 5.0
# An exponential turns into a straight line this many times as far above the median as the largest
# sampled value. Otherwise one wide draw of a variance would swamp an area's mean.
_STRAIGHT_BEYOND = 3.0
# Below 0, a normal variable's inverse Box-Cox transform has a pole, and no mean.
_BOX_COX_POWERS = (0.0, 2.0)
# The tails of normal scores go on at the slope of their last stretch of this length.
_TAIL_STRETCH = 0.7


@dataclass(frozen=True, eq=False)
class InverseTransform:
    """A rising function: ``values`` at ``start + step * k``, joined and continued by straight
    lines, and never below ``floor``."""

    start: float
    step: float
    values: Array
    floor: float

    @property
    def grid(self) -> Array:
        return self.start + self.step * np.arange(len(self.values))

    def backward(self, scores: Array) -> Array:
        position = (scores - self.start) / self.step
        cell = np.clip(position, 0, len(self.values) - 2).astype(np.intp)
        low = self.values[cell]
        return np.maximum(low + (position - cell) * (self.values[cell + 1] - low), self.floor)


@dataclass(frozen=True, eq=False)
class Scale:
    """A transform fitted to a sample: its ``scores``, the log of their slope, and its inverse."""

    name: str | None
    words: str
    scores: Array
    log_slope: Array
    back: InverseTransform


def fit_scale(
    name: str | None, values: Array, weights: Array, people: Array, design: Array
) -> Scale:
    """Fit one of the `TRANSFORMS`. Those that take a logarithm or a power need positive values.

    The model is of households, with ``weights``. Normal scores lead back to the distribution of
    ``people``, whom the indicators count.
    """
    if name == "normal_scores":
        return _normal_scores(values, weights, people)
    if name is None:
        size = float(np.abs(values).max())
        back = InverseTransform(0.0, size, np.array([0.0, size]), -np.inf)
        return Scale(name, "its own scale", values, np.zeros(len(values)), back)
    if name == "log":
        return _power(name, "the log scale", values, 0.0, 0.0, 1.0)
    regression = _Regression(design, weights)
    if name == "log_shift":
        shift = _symmetric_shift(values, regression)
        return _power(
            name, f"the scale log(y {'-+'[shift >= 0]} {abs(shift):,.6g})", values, 0.0, shift, 1.0
        )
    unit = float(np.exp(np.average(np.log(values), weights=weights)))
    # Over their geometric mean, the values have a Jacobian of 1 at every power.
    power = optimize.minimize_scalar(
        lambda power: regression.moment(special.boxcox(values / unit, power), 2),
        bounds=_BOX_COX_POWERS,
    ).x
    words = f"the Box-Cox scale of y / {unit:,.6g}, with power {power:.3f}"
    return _power(name, words, values, float(power), 0.0, unit)


class _Regression:
    def __init__(self, design: Array, weights: Array) -> None:
        self.weights, self.root = weights, np.sqrt(weights)
        self.basis = np.linalg.qr(design * self.root[:, None])[0]

    def moment(self, scores: Array, order: int) -> float:
        """Of the weighted least-squares residuals."""
        residuals = scores - self.basis @ (self.basis.T @ (scores * self.root)) / self.root
        return float(np.average(residuals**order, weights=self.weights))


def _symmetric_shift(values: Array, regression: _Regression) -> float:
    """The shift that leaves residuals without skewness (Rojas-Perilla et al. 2020).

    Maximum likelihood would not do: it grows without limit as the least value nears zero.
    """
    above, sd = (values - values.min()) / values.std(), values.std()

    def skewness(log_distance: float) -> float:
        scores = np.log(above + np.exp(log_distance))
        return regression.moment(scores, 3) / (regression.moment(scores, 2) ** 1.5 + 1e-300)

    ends = np.log([1e-6, 1e3])
    low, high = skewness(ends[0]), skewness(ends[1])
    found = optimize.brentq(skewness, *ends) if low * high < 0 else ends[int(abs(high) < abs(low))]
    return float(sd * np.exp(found) - values.min())


def _grid(scores: Array) -> Array:
    margin = _TABLE_MARGIN * scores.std()
    return np.linspace(scores.min() - margin, scores.max() + margin, _TABLE_SIZE)


def _way_back(grid: Array, table: Array, values: Array) -> InverseTransform:
    """Where no sampled income is negative, no simulated one is."""
    step = (grid[-1] - grid[0]) / (len(grid) - 1)
    return InverseTransform(
        float(grid[0]), float(step), table, 0.0 if values.min() >= 0 else -np.inf
    )


def _power(name: str, words: str, values: Array, power: float, shift: float, unit: float) -> Scale:
    relative = (values + shift) / unit
    scores = special.boxcox(relative, power)
    middle, grid = np.median(relative), _grid(scores)
    top = middle + _STRAIGHT_BEYOND * (relative.max() - middle)
    bend = special.boxcox(top, power)
    table = np.nan_to_num(special.inv_boxcox(np.minimum(grid, bend), power))
    table += top ** (1 - power) * np.maximum(grid - bend, 0)
    log_slope = (power - 1) * np.log(relative) - np.log(unit)
    return Scale(name, words, scores, log_slope, _way_back(grid, table * unit - shift, values))


def _normal_scores(values: Array, weights: Array, people: Array) -> Scale:
    distinct, position, count = np.unique(values, return_inverse=True, return_counts=True)
    mass = np.bincount(position, weights) / weights.sum()
    scores = special.ndtri(np.clip(np.cumsum(mass) - mass / 2, 1e-15, 1 - 1e-15))
    # A density needs a slope, and that between neighbouring values would be all noise.
    knots = np.unique(
        np.linspace(0, len(distinct) - 1, int(len(distinct) ** 0.5) + 1).round()
    ).astype(int)
    slopes = np.diff(scores[knots]) / np.diff(distinct[knots])
    stretch = np.minimum(np.searchsorted(knots, position, "right") - 1, len(slopes) - 1)
    grid = _grid(scores[position])
    each = np.bincount(position, people) / people.sum() / count
    table = _quantiles(np.repeat(distinct, count), np.repeat(each, count), grid)
    back = _way_back(grid, table, values)
    words = "the scale of its normal scores"
    return Scale("normal_scores", words, scores[position], np.log(slopes[stretch]), back)


def _quantiles(ordered: Array, mass: Array, scores: Array) -> Array:
    """The sample's quantile function at normal scores, with straight tails.

    Each value stands at the mean score of its slice of the normal distribution, so that the
    result has nearly the sample's mean. Tied values make a flat stretch, and so stay a heap.
    """
    edges = special.ndtri(np.clip(np.append(0, np.cumsum(mass)[:-1]), 0, 1 - 1e-15))
    edges = np.append(edges, np.inf)
    density = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    knots = np.clip(-np.diff(density) / mass, edges[:-1], edges[1:])
    inner = np.interp([knots[0] + _TAIL_STRETCH, knots[-1] - _TAIL_STRETCH], knots, ordered)
    below = (inner[0] - ordered[0]) * np.minimum(scores - knots[0], 0)
    above = (ordered[-1] - inner[1]) * np.maximum(scores - knots[-1], 0)
    return np.interp(scores, knots, ordered) + (below + above) / _TAIL_STRETCH


def matched_to_model(scale: Scale, mean: Array, variance: Array, people: Array) -> Scale:
    """Normal scores whose inverse gives the survey's households the survey's distribution.

    The scores are normal, but the model's predictions of them are not quite: skewed covariates
    or unequal variances give them other tails, which the inverse transform would magnify into a
    biased mean. So a predicted score is first replaced by the normal score of its rank among the
    predictions. ``mean`` and ``variance`` are those of each household, as (draws, households).
    """
    share, centre, sd = _grouped(mean.ravel(), variance.ravel(), np.tile(people, len(mean)))
    back = scale.back
    coarse = back.grid[::16]
    distance = (coarse[:, None] - centre) / sd
    below, above = special.ndtr(distance) @ share, special.ndtr(-distance) @ share
    ranked = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    # Beyond the sample's range, scores move one for one, however narrow the errors are.
    inside = (coarse >= scale.scores.min()) & (coarse <= scale.scores.max()) & np.isfinite(ranked)
    if not inside.any():
        return scale
    moved = back.grid + np.interp(back.grid, coarse[inside], (ranked - coarse)[inside])
    return replace(scale, back=replace(back, values=replace(back, floor=-np.inf).backward(moved)))


def _grouped(mean: Array, variance: Array, weights: Array) -> tuple[Array, Array, Array]:
    """A mixture of many normals as one of about a thousand: shares, means and sds."""

    def bins(values: Array, count: int) -> Array:
        return ((values - values.min()) / (np.ptp(values) or 1) * (count - 1)).round().astype(int)

    group = bins(mean, 128) * 12 + bins(np.log(variance), 12)
    share = np.bincount(group, weights)
    used = share > 0
    centre = np.bincount(group, weights * mean) / np.where(used, share, 1)
    squares = np.bincount(group, weights * (variance + (mean - centre[group]) ** 2))
    return share[used] / share.sum(), centre[used], np.sqrt(squares[used] / share[used])
