"""A partly collapsed Gibbs sampler for the poverty map's parameters.

One sweep draws the subarea ratio r, the coefficients and τ² with all effects integrated out, then
the area effects, then σ² and the variances' CV with the areas' own variances integrated out, and
last those. Rows are ``[x, y]`` in whitened coordinates, and ``b = (β, -1)``.
"""

import math
from typing import NamedTuple

import numpy as np

from sae_pymc._runtime.compiling import kernel
from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.scalar_prior import log_prior

# Positions in the vector of log parameters.
UNIT, AREA, RATIO, CV = np.arange(4)
# Below this CV the variances are equal to five digits, and the gamma functions lose theirs.
_LEAST_LOG_CV = -11.0
# A slice's bracket is this many mean jumps wide, which covers the slice without stepping out.
_JUMPS_IN_BRACKET = 8.0

_log_prior = kernel(log_prior)


class Statistics(NamedTuple):
    """The sample by cell, which is a subarea or else the whole area, and the priors.

    ``within`` and ``area_size`` are by sampled area: the products of deviations from the cell
    means, and the effective size. ``priors`` has the `ScalarPrior` terms of the four parameters,
    and ``on_correlation`` says which are stated for a share of the variance.
    """

    cell_area: IntArray
    cell_mean: Array
    cell_size: Array
    cell_power: Array
    within: Array
    area_size: Array
    coefficient_prior: Array
    priors: Array
    on_correlation: Array
    free: Array


class _State(NamedTuple):
    """Beside the parameters: each area's precision over σᵢ⁻², mean residual and sum of squares."""

    logs: Array
    variance: Array
    cell_residual: Array
    precision: Array
    residual: Array
    squares: Array


@kernel
def _prior(data: Statistics, which: int, value: float, odds: float) -> float:
    """The log density of a parameter's logarithm."""
    row = data.priors[which]
    terms = (row[0], row[1], row[2], row[3], row[4], row[5], row[6])
    if data.on_correlation[which]:
        return _log_prior(terms, odds / (1 + odds)) + math.log(odds) - 2 * math.log1p(odds)
    return _log_prior(terms, value) + math.log(value)


@kernel
def _joint_prior(data: Statistics, logs: Array) -> float:
    unit, area, ratio, cv = np.exp(logs)
    total = _prior(data, UNIT, unit, 0.0)
    if data.free[AREA]:
        total += _prior(data, AREA, area, area / unit)
    if data.free[RATIO]:
        total += _prior(data, RATIO, ratio * unit, ratio)
    if data.free[CV]:
        total += _prior(data, CV, cv, 0.0)
    return total


@kernel
def _pool_cells(data: Statistics, state: _State) -> None:
    """Fill each area's precision, mean residual, and sum of squares between its cells."""
    ratio = math.exp(state.logs[RATIO])
    state.precision[:], state.residual[:], state.squares[:] = 0.0, 0.0, 0.0
    for cell, area in enumerate(data.cell_area):
        weight = data.cell_power[cell] / (ratio + 1 / data.cell_size[cell])
        state.precision[area] += weight
        gap = state.cell_residual[cell] - state.residual[area]
        state.residual[area] += gap * weight / state.precision[area]
        state.squares[area] += weight * gap * (state.cell_residual[cell] - state.residual[area])


@kernel
def _log_density(data: Statistics, state: _State, which: int, value: float) -> float:
    """Set one log parameter, and return its conditional log density."""
    logs = state.logs
    logs[which] = value
    total = _joint_prior(data, logs)
    if which == RATIO:
        _pool_cells(data, state)
        ratio = math.exp(value)
        for cell in range(len(data.cell_area)):
            total -= 0.5 * data.cell_power[cell] * math.log1p(ratio * data.cell_size[cell])
        total -= 0.5 * np.sum(state.squares / state.variance + np.log(state.precision))
    if which in (RATIO, AREA):
        area_variance = math.exp(logs[AREA])
        for area in range(len(data.area_size)):
            variance = area_variance + state.variance[area] / state.precision[area]
            total -= 0.5 * (math.log(variance) + state.residual[area] ** 2 / variance)
        return total
    unit = math.exp(logs[UNIT])
    if not data.free[CV]:
        return total - 0.5 * (data.area_size.sum() * logs[UNIT] + state.squares.sum() / unit)
    if logs[CV] < _LEAST_LOG_CV:
        return -np.inf
    shape = 2 + math.exp(-2 * logs[CV])
    rate = (shape - 1) * unit
    total -= 0.5 * data.area_size.sum() * math.log(rate)
    constant = math.lgamma(shape)
    for area, count in enumerate(data.area_size):
        total -= (shape + count / 2) * math.log1p(state.squares[area] / (2 * rate))
        if which == CV:
            total += math.lgamma(shape + count / 2) - constant
    return total


@kernel
def _slice(
    data: Statistics, state: _State, which: int, jump: Array, rng: np.random.Generator
) -> None:
    """Update one log parameter by Neal's (2003) shrinkage procedure."""
    if not data.free[which]:
        return
    current, width = state.logs[which], _JUMPS_IN_BRACKET * jump[which]
    level = _log_density(data, state, which, current) - rng.standard_exponential()
    low = current - width * rng.random()
    high = low + width
    for _ in range(100):  # by then the bracket is the current point, which stays
        trial = low + (high - low) * rng.random()
        if _log_density(data, state, which, trial) > level:
            return
        if trial < current:
            low = trial
        else:
            high = trial
    _log_density(data, state, which, current)


@kernel
def _draw_coefficients(data: Statistics, state: _State, b: Array, rng: np.random.Generator) -> None:
    areas, columns = len(data.area_size), len(b)
    ratio, area_variance = math.exp(state.logs[RATIO]), math.exp(state.logs[AREA])
    weight = data.cell_power / (ratio + 1 / data.cell_size)
    rows = np.zeros((areas + len(weight) * data.free[RATIO], columns))
    for cell, area in enumerate(data.cell_area):
        for k in range(columns):
            rows[area, k] += weight[cell] / state.precision[area] * data.cell_mean[cell, k]
    for cell in range(len(rows) - areas):
        area = data.cell_area[cell]
        root = math.sqrt(weight[cell] / state.variance[area])
        for k in range(columns):
            rows[areas + cell, k] = root * (data.cell_mean[cell, k] - rows[area, k])
    for area in range(areas):
        sd = math.sqrt(area_variance + state.variance[area] / state.precision[area])
        for k in range(columns):
            rows[area, k] /= sd
    within = ((1 / state.variance) @ data.within).reshape(columns, columns)
    products = rows.T @ rows + within + data.coefficient_prior
    factor = np.linalg.cholesky(products[:-1, :-1].copy())
    for k in range(columns - 1):
        b[k] = (products[k, -1] - np.sum(factor[k, :k] * b[:k])) / factor[k, k]
    for k in range(columns - 2, -1, -1):
        later = np.sum(factor[k + 1 :, k] * b[k + 1 : -1])
        b[k] = (b[k] + rng.standard_normal() - later) / factor[k, k]


@kernel
def run_chain(
    data: Statistics,
    logs: Array,
    warmup: int,
    kept_logs: Array,
    kept_coefficients: Array,
    kept_effects: Array,
    kept_variances: Array,
    rng: np.random.Generator,
) -> None:
    """Start at ``logs``, and fill the ``kept`` arrays, whose rows are draws."""
    areas, columns = len(data.area_size), data.cell_mean.shape[1]
    b = np.zeros(columns)
    b[-1] = -1.0
    variance = np.full(areas, math.exp(logs[UNIT]))
    cell_residual = -(data.cell_mean @ b)
    state = _State(logs, variance, cell_residual, np.empty(areas), np.empty(areas), np.empty(areas))
    effect, jump = np.empty(areas), np.ones(4)
    _pool_cells(data, state)
    for sweep in range(-warmup, len(kept_logs)):
        before = logs.copy()
        _slice(data, state, RATIO, jump, rng)
        _draw_coefficients(data, state, b, rng)
        for cell, fitted in enumerate(data.cell_mean @ b):
            cell_residual[cell] = -fitted
        _pool_cells(data, state)
        _slice(data, state, AREA, jump, rng)
        _draw_effects(data, state, b, effect, rng)
        _slice(data, state, UNIT, jump, rng)
        _slice(data, state, CV, jump, rng)
        _draw_variances(data, state, rng)
        if sweep < 0:
            jump += 0.05 * (np.abs(logs - before) - jump)
            continue
        for k in range(4):
            kept_logs[sweep, k] = logs[k]
        for k in range(columns - 1):
            kept_coefficients[sweep, k] = b[k]
        for area in range(areas):
            kept_effects[sweep, area], kept_variances[sweep, area] = effect[area], variance[area]


@kernel
def _draw_effects(
    data: Statistics, state: _State, b: Array, effect: Array, rng: np.random.Generator
) -> None:
    """Draw the area effects, and make ``squares`` all that they and β leave unexplained."""
    within, area_variance = data.within @ np.outer(b, b).ravel(), math.exp(state.logs[AREA])
    for area in range(len(effect)):
        own = state.precision[area] / state.variance[area]
        precision = own + 1 / area_variance
        effect[area] = (
            own * state.residual[area] + math.sqrt(precision) * rng.standard_normal()
        ) / precision
        gap = state.residual[area] - effect[area]
        state.squares[area] += max(within[area], 0.0) + state.precision[area] * gap**2


@kernel
def _draw_variances(data: Statistics, state: _State, rng: np.random.Generator) -> None:
    unit = math.exp(state.logs[UNIT])
    if not data.free[CV]:
        state.variance[:] = unit
        return
    shape = 2 + math.exp(-2 * state.logs[CV])
    for area, count in enumerate(data.area_size):
        rate = (shape - 1) * unit + state.squares[area] / 2
        state.variance[area] = rate / rng.standard_gamma(shape + count / 2)


@kernel
def joint_priors(data: Statistics, logs: Array) -> Array:
    """The log prior density of each row of ``logs``."""
    result = np.empty(len(logs))
    for row in range(len(logs)):
        result[row] = _joint_prior(data, logs[row])
    return result


@kernel
def update_variances(
    data: Statistics,
    logs: Array,
    squares: Array,
    variance: Array,
    jump: Array,
    rng: np.random.Generator,
) -> None:
    """The end of a sweep for several chains, given the squares that their effects leave."""
    unused = np.empty(0)
    for row in range(len(logs)):
        state = _State(logs[row], variance[row], unused, unused, unused, squares[row])
        _slice(data, state, UNIT, jump, rng)
        _slice(data, state, CV, jump, rng)
        _draw_variances(data, state, rng)
