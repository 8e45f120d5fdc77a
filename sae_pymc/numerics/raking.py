"""Values moved to several levels of figures, and draws that carry such a move as uncertainty.

Arrays end in (categories, areas). A single category is a plain value, and several are shares that
sum to 1.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array, Mask
from sae_pymc.numerics.benchmark import Constraint

Bounds = tuple[float, float]

_TOLERANCE = 1e-11
_MOST_SWEEPS = 20_000
_SWEEPS_TO_IMPROVE = 50
# A draw moves in full until it has used this share of its room to the bound.
_FREE_ROOM = 0.75
_ROUNDS_FOR_VARIANCE = 3


def raked(values: Array, levels: Sequence[Constraint], bounds: Bounds, fixed: Mask) -> Array:
    """Adjust to each level in turn until all hold, or until that stops helping: see `missed`.

    This is iterative proportional fitting, by ratios, logits or differences as ``bounds`` decide.
    A level's figures are (..., categories, regions).
    """
    are_parts, checked = values.shape[-2] > 1, np.inf
    for sweep in range(_MOST_SWEEPS):
        with np.errstate(divide="ignore", invalid="ignore"):
            for level in levels:
                values = level.adjust(values, (0, np.inf) if are_parts else bounds, fixed)
                if are_parts:
                    values = np.where(fixed, values, values / values.sum(-2, keepdims=True))
        worst = max(_relative_gaps(values, level).max() for level in levels)
        if not worst > _TOLERANCE:
            break
        if sweep % _SWEEPS_TO_IMPROVE == 0:
            if worst > 0.99 * checked:
                break
            checked = worst
    return values


def missed(values: Array, level: Constraint, bounds: Bounds) -> Mask:
    """The regions whose figure is not met, or only by values out of range."""
    outside = np.sum((values < bounds[0]) | (values > bounds[1]), axis=0)
    is_met = (_relative_gaps(values, level) <= 10 * _TOLERANCE).all(0)
    return ~is_met | (level.mean(outside) > 0)


def _relative_gaps(values: Array, level: Constraint) -> Array:
    return np.abs(level.mean(values) - level.figure) / (level.mean(np.abs(values)) + 1e-300)


def normal_scores(count: int, rng: np.random.Generator) -> Array:
    """Standard normal values in random order, whose mean is 0 and whose sd is 1 exactly."""
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    return rng.permutation(scores / scores.std(ddof=1))


def carrying(draws: Array, centre: Array, shift: Array, scores: Array, bounds: Bounds) -> Array:
    """``draws + centre + shift × score``, in range. Draws are (draws, categories, areas).

    One score serves every area of a draw. The covariance thus gains shift × shift', which makes it
    the posterior mean squared error of the moved estimates, for any sum or difference of areas.
    """
    moved = np.empty_like(draws)

    def block(at: slice) -> None:
        own = draws[..., at]
        move = centre[:, at] + shift[:, at] * scores[:, None, None]
        found = own + move
        outside = ((found.min(0) < bounds[0]) | (found.max(0) > bounds[1])).any(0)
        if outside.any():
            found[..., outside] = _in_range(own[..., outside].T, move[..., outside].T, bounds).T
        moved[..., at] = found

    map_blocks(block, draws.shape[-1], draws[..., 0].size)
    return moved


def _in_range(draws: Array, move: Array, bounds: Bounds) -> Array:
    """Values in range, with the mean of ``draws + move`` and nearly their variance.

    The arrays are (areas, categories, draws). A move slows as it nears the bound. A power then
    restores the variance, as far as a tail on one side can, and raking the mean.
    """
    wanted, count = draws + move, draws.shape[-1]
    room = np.maximum(np.where(move < 0, draws - bounds[0], bounds[1] - draws), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        used = np.abs(move) / room
        slowed = np.sign(move) * room * (1 - (1 - _FREE_ROOM) ** 2 / (used - 2 * _FREE_ROOM + 1))
    values = np.clip(draws + np.where(used > _FREE_ROOM, slowed, move), *bounds)
    mean = np.clip(wanted.mean(-1, keepdims=True), 1e-100, bounds[1] - 1e-12)
    over_draws = [Constraint(np.zeros(count, int), np.full(count, 1 / count), mean, np.zeros(1))]
    none = np.zeros(count, bool)
    values = raked(values, over_draws, bounds, none)
    for _ in range(_ROUNDS_FOR_VARIANCE):
        lacking = wanted.var(-1, keepdims=True) / (values.var(-1, keepdims=True) + 1e-300)
        power = np.clip(np.sqrt(lacking), 0.8, 1.25)
        values = raked(_to_the_power(values, power, bounds), over_draws, bounds, none)
    return np.where(values < 1e-150, 0, values)  # a logit turned the zeros into tiny numbers


def _to_the_power(values: Array, power: Array, bounds: Bounds) -> Array:
    """Of amounts, or of the odds of shares."""
    if values.shape[-2] > 1:
        return values**power / (values**power).sum(-2, keepdims=True)
    if np.isinf(bounds[1]):
        return (values / values.max(-1, keepdims=True)) ** power
    return values**power / (values**power + (1 - values) ** power)


def by_category(level: Constraint) -> Constraint:
    """The same figures, as (categories, regions)."""
    return replace(level, figure=level.figure.reshape(level.count, -1).T)
