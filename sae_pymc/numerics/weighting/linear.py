"""The second stage of a normal model of units, and a test of whether the weights matter."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, special

from sae_pymc._runtime.threads import serial_blas
from sae_pymc._types import Array
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.latent.predictor import Effect
from sae_pymc.numerics.sparse.system import Factor, System
from sae_pymc.numerics.weighting.second_stage import Adjustment, map_between_normals

# The plug-in variance ratios stay within exp(±this), beyond which nothing changes but rounding.
_LOG_RATIO_LIMIT = 18.0


class _PlugInFit:
    """The first stage at the mode of its variance ratios, in whitened coordinates."""

    def __init__(
        self,
        design: Array,
        response: Array,
        power: Array,
        effects: Sequence[Effect],
        precision: Array,
        level_powers: Sequence[Array] | None = None,
        ratios: Array | None = None,
    ) -> None:
        self.weight, self.freedom = power * precision, max(power.sum() - design.shape[1], 1)
        rows = np.column_stack([design, response])
        self.basis = Basis.least_squares(rows * np.sqrt(self.weight)[:, None])
        self.rows = rows @ self.basis.augmented
        self.x, self.y = self.rows[:, :-1], self.rows[:, -1]
        self.z = sparse.hstack([term.matrix for term in effects], format="csr")
        self.counts = [term.count for term in effects]
        self._leverage = np.array([each.information(precision).sum() for each in effects])
        self._leverage /= len(design)
        self._level_power = np.ones(sum(self.counts))
        if level_powers is not None:
            self._level_power = np.concatenate(level_powers)
        weighted = self.rows * self.weight[:, None]
        self._zz = sparse.csr_array(self.z.T @ (sparse.diags_array(self.weight) @ self.z))
        each = sparse.eye_array(self.z.shape[1], format="csr")
        self._system = System([self._zz], design=each)
        self._zr, self._rr = self.z.T @ weighted, self.rows.T @ weighted
        known = np.full(len(effects), np.nan) if ratios is None else np.log(ratios * self._leverage)
        self.ratio, self.factor, self.fitted, self.products = self._given(self._mode(known))
        self.centre = np.linalg.solve(self.products[:-1, :-1], self.products[:-1, -1])

    def _mode(self, known: Array) -> Array:
        """The most probable log odds of the intraclass correlations, where ``known`` has NaN."""
        free = np.flatnonzero(np.isnan(known))

        def completed(values: Array) -> Array:
            log_odds = np.clip(known, -_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT)
            log_odds[free] = values
            return log_odds

        if not len(free):
            return completed(np.empty(0))
        mode = optimize.minimize(
            lambda values: self._minus_log_density(completed(values)),
            np.full(len(free), -1.0),
            method="Nelder-Mead",
            bounds=[(-_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT)] * len(free),
            options={"xatol": 1e-3, "initial_simplex": _simplex(len(free))},
        )
        return completed(mode.x)

    def _given(self, log_odds: Array) -> tuple[Array, Factor, Array, Array]:
        """Each effect's variance over σ², the effects' equations and their solution for each
        column of [x, y], and the products of [x, y] with the effects integrated out."""
        ratio = np.repeat(np.exp(log_odds) / self._leverage, self.counts)
        factor = self._system.factorize(np.ones(1), self._level_power / ratio)
        fitted = factor.solve(self._zr.T).T
        return ratio, factor, fitted, self._rr - self._zr.T @ fitted

    def _minus_log_density(self, log_odds: Array) -> float:
        """With β and σ² integrated out, and each intraclass correlation uniform."""
        ratio, factor, _, products = self._given(log_odds)
        sign, of_coefficients = np.linalg.slogdet(products[:-1, :-1])
        log_squares = np.linalg.slogdet(products)[1] - of_coefficients
        determinants = np.log(ratio).sum() + factor.log_determinant[0]
        information = self._zz.diagonal() / self._level_power
        determinants += (self._level_power - 1) @ np.log1p(ratio * information)
        prior = np.sum(log_odds - 2 * np.logaddexp(0, log_odds))
        value = 0.5 * (determinants + of_coefficients + self.freedom * log_squares) - prior
        return float(value) if sign > 0 and np.isfinite(value) else 1e300

    @cached_property
    def unit_variance(self) -> float:
        return float(self.products[-1, -1] - self.products[-1, :-1] @ self.centre) / self.freedom

    def residuals(self, coefficients: Array) -> Array:
        """What the covariates and the fitted effects leave of y."""
        b = np.append(-coefficients, 1)
        return self.rows @ b - self.z @ (self.fitted @ b)

    def instruments(self, columns: Array) -> Array:
        """U such that ``columns' residuals(β) = U'(y - xβ)``."""
        return columns - self.weight[:, None] * (self.z @ self.factor.solve(columns.T @ self.z).T)

    def loadings_without(self, held: Sequence[bool]) -> Array:
        """How the effects follow each column of x when the terms ``held`` cannot."""
        moving = np.flatnonzero(~np.repeat(held, self.counts))
        loadings = np.zeros_like(self.fitted[:, :-1])
        if len(moving):
            equations = self._zz + sparse.diags_array(self._level_power / self.ratio)
            factor = System([equations[moving][:, moving]]).factorize(np.ones(1))
            loadings[moving] = factor.solve(self._zr[moving, :-1].T).T
        return loadings

    def covariance(self, instruments: Array, error_variance: Array) -> Array:
        """Of U'y, from the effects and from errors with the given variances."""
        by_effect = self.z.T @ instruments
        from_effects = (by_effect.T * self.ratio) @ by_effect * self.unit_variance
        return (instruments.T * error_variance) @ instruments + from_effects


def _simplex(dimensions: int) -> Array:
    return np.vstack([np.zeros(dimensions), np.eye(dimensions)]) - 2.0


@serial_blas()
def linear_adjustment(
    design: Array,
    response: Array,
    weights: Array,
    power: Array,
    effects: Sequence[Effect],
    relative_variance: Array | None = None,
    coefficient_prior: tuple[Array, Array] | None = None,
    level_powers: Sequence[Array] | None = None,
    ratios: Array | None = None,
    held: Sequence[bool] = (),
) -> Adjustment:
    """The second stage, worked out at the first stage's most probable variances.

    β solves Σ w x (y - x'β - v̂(β)) = 0, where v̂(β) is the first stage's estimate of a unit's
    effects. ``relative_variance`` is each unit's error variance over σ², and
    ``coefficient_prior`` the means and sds of a normal prior that the first stage has too.

    If a term's levels are clusters, the first stage may raise each cluster's likelihood to a
    power, with the cluster's effect integrated out. ``level_powers`` has those for each term, with
    ones for the other terms. ``power`` is then that times the unit's power within its cluster.

    ``ratios`` gives each term's variance over σ² where it is known, and NaN elsewhere.
    ``held`` marks the terms whose levels reach across areas, which keep their effects.
    """
    precision = np.ones(len(design)) if relative_variance is None else 1 / relative_variance
    fit = _PlugInFit(design, response, power, effects, precision, level_powers, ratios)
    instruments = fit.instruments(fit.x * (weights * precision)[:, None])
    bread = np.linalg.inv(instruments.T @ fit.x)
    centre = bread @ (instruments.T @ fit.y)
    # In an informative sample the heavy units may also be the ones with large errors. The factor
    # allows for that, and is 1 under equal weights.
    squares = precision * fit.residuals(centre) ** 2
    factor = np.average(squares, weights=weights**2) / np.average(squares, weights=weights)
    meat = fit.covariance(instruments, factor * fit.unit_variance / precision)
    before = (fit.centre, fit.products[:-1, :-1] / fit.unit_variance)
    after = (centre, np.linalg.inv(bread @ meat @ bread.T))
    if coefficient_prior is not None:
        before = _with_prior(*before, fit.basis, *coefficient_prior)
        after = _with_prior(*after, fit.basis, *coefficient_prior)
    unwhiten = fit.basis.matrix
    whiten = linalg.solve_triangular(unwhiten, np.eye(len(centre)))
    matrix = unwhiten @ map_between_normals(before[1], after[1]) @ whiten
    shift = fit.basis.coefficients(after[0]) - matrix @ fit.basis.coefficients(before[0])
    stretch, loadings = matrix - np.eye(len(centre)), fit.fitted[:, :-1]
    if any(held):
        # A year's effect, say, would take back nearly all of a change in the intercept, so the
        # equation would need a huge one, and a year without a sample would get all of it. The
        # change that does as much for the equation without that help is a modest one.
        loadings = fit.loadings_without(held)
        derivative = (fit.x.T * (weights * precision)) @ (fit.x - fit.z @ loadings)
        equivalent = unwhiten @ np.linalg.solve(derivative, instruments.T @ fit.x) @ whiten
        shift, stretch = equivalent @ shift, equivalent @ stretch
    return Adjustment(shift, stretch, np.split(loadings @ whiten, np.cumsum(fit.counts)[:-1]))


def _with_prior(
    centre: Array, precision: Array, basis: Basis, mean: Array, sd: Array
) -> tuple[Array, Array]:
    rows = basis.matrix / sd[:, None]
    combined = precision + rows.T @ rows
    score = precision @ centre + rows.T @ ((mean - basis.centre) / sd)
    return np.linalg.solve(combined, score), combined


class Informativeness(NamedTuple):
    """The overall mean by the weights and by the unweighted model, and the test's p-value."""

    weighted: float
    unweighted: float
    p_value: float


@serial_blas()
def informativeness(
    design: Array, response: Array, weights: Array, effects: Sequence[Effect]
) -> Informativeness:
    """Test whether the weights say anything about the response that the model does not.

    If they do not, the unweighted fit's residuals have a weighted total of zero, alone and times
    each covariate. The two tests, of the first total and of all, are joined by Bonferroni's rule.
    """
    weighted, ones = float(np.average(response, weights=weights)), np.ones(len(design))
    if len(design) <= design.shape[1] + 1 or np.ptp(response) == 0:
        return Informativeness(weighted, weighted, 1.0)
    fit = _PlugInFit(design, response, ones, effects, ones)
    residuals = fit.residuals(fit.centre)
    columns = np.column_stack([ones / np.sqrt(len(ones)), fit.x]) * weights[:, None]
    instruments = fit.instruments(columns)
    estimated = np.linalg.solve(fit.products[:-1, :-1], fit.x.T @ instruments)
    instruments -= fit.instruments(fit.x) @ estimated
    scale = fit.unit_variance / max(np.mean(residuals**2), 1e-300)
    covariance = fit.covariance(instruments, scale * residuals**2)
    score, negligible = columns.T @ residuals, 1e-10 * fit.unit_variance
    p_values = [1.0]
    for part in (slice(1), slice(None)):
        values, vectors = np.linalg.eigh(covariance[part, part])
        if (kept := values > negligible).any():
            statistic = np.sum((score[part] @ vectors[:, kept]) ** 2 / values[kept])
            p_values.append(2 * float(special.chdtrc(kept.sum(), statistic)))
    unweighted = weighted - float(np.average(residuals, weights=weights))
    return Informativeness(weighted, unweighted, min(p_values))
