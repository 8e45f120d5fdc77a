"""Normal observations of a `Field`, and the area means that follow from it::

    y         = X β + Σ Zₖ effectₖ + e                e ~ N(0, σ² errors)
    area mean = offset + X* β + Σ Z*ₖ effectₖ + noise    noise ~ N(0, σ² diag(noise_variance))

Given the effects' parameters and σ², all else is normal, and one sparse factor describes it. In
an area-level model σ² is 1 and there is no noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.field import Field
from sae_pymc.numerics.latent.information import AreaVariances, Information
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.latent.targets import Combinations
from sae_pymc.numerics.sparse.system import Conditional, LinearMap

# The factor's inverse gives exact variances if it links each pair of effects in an area mean. With
# more pairs than this for each effect, as when an area has hundreds of clusters, solves cost less.
_MOST_PAIRS = 200
_COSTLY = 5e5  # multiplications in a factorisation: that of bym2 on a map of about 2,000 areas


@dataclass(frozen=True, eq=False)
class Observations:
    """Normal observations around a ``predictor`` that has a row for each."""

    predictor: Predictor
    response: Array
    errors: Errors
    variances: AreaVariances | None = None

    def __getitem__(self, rows: IntArray) -> "Observations":
        variances = None if self.variances is None else self.variances[rows]
        return Observations(
            self.predictor[rows], self.response[rows], self.errors.of(rows), variances
        )


class GaussianField:
    """The model above, with the coefficients whitened by ``basis`` and at the end of x.

    The equations are in units of σ². Methods take the effects' parameters and σ² (None: 1) at G
    points.

    Parameters
    ----------
    coefficient_prior
        The means and standard deviations of independent normals; None is flat.
    contrasts
        Combinations that are known to be zero by the way the benchmark was made, so that the
        likelihood is divided by their density at zero. With b'x their mean and v their variance,
        that factor is √v exp((b'x)² / 2v) = v ∫ exp(t b'x - v t² / 2) dt up to a constant, so each
        adds a normal variable t to x, and the system stays sparse.

    Attributes
    ----------
    freedom
        The power of 1/σ in the evidence, when the effects' variances are fixed multiples of σ².
    scales_with_unit_variance
        Whether σ² then leaves the equations as they are, so that it can be integrated out.
    """

    def __init__(
        self,
        observations: Observations,
        areas: Combinations,
        basis: Basis,
        constraint: Constraint | None = None,
        coefficient_prior: tuple[Array, Array] | None = None,
        contrasts: Combinations | None = None,
    ) -> None:
        self.basis, self.constraint, self.noise_variance = basis, constraint, areas.noise_variance
        predictor, added = observations.predictor, 0 if contrasts is None else len(contrasts.offset)
        self._to_whitened = np.pad(basis.matrix, ((0, 0), (0, added)))
        field = self.field = Field(predictor.effects, predictor.design @ self._to_whitened)
        self._coefficients = slice(field.coefficients.start, field.size - added)
        self.target, self.offset = self._over_x(areas)

        whitening = observations.errors.whitening
        rows = whitening @ field.matrix
        residual = whitening @ (observations.response - predictor.design @ basis.centre)
        self._data = Information(field, rows, residual[:, None], observations.variances)
        self._squares, of_data = residual @ residual, self._data.summand
        self._contrast_score, self._prior_score = np.zeros((2, field.size))
        of_prior, self._prior_squares = sparse.coo_array((field.size, field.size)), 0.0
        if coefficient_prior is not None:
            mean, sd = coefficient_prior
            scaled = basis.matrix / sd[:, None]
            of_prior = field.placed(scaled.T @ scaled, self._coefficients)
            gap = (mean - basis.centre) / sd
            self._prior_score[self._coefficients], self._prior_squares = scaled.T @ gap, gap @ gap
        if contrasts is not None:
            own = slice(self._coefficients.stop, field.size)
            matrix, self._contrast_score[own] = self._over_x(contrasts)
            cross = sparse.vstack([sparse.csr_array((own.start, field.size)), matrix])
            of_data += field.placed(sparse.diags_array(contrasts.noise_variance), own)
            of_data -= cross + cross.T

        figures, self._with_figures = self._figure_rows(areas)
        self.freedom = len(residual) + len(self._figures) - added - len(basis.centre)
        self.scales_with_unit_variance = coefficient_prior is None and not self._figure_error.any()
        pairs = np.sum(np.diff(self.target.indptr) ** 2.0)
        few = pairs < _MOST_PAIRS * (field.size + len(self.offset))
        self._linked = few and not field.is_independent
        self.system = field.system(
            [of_data, of_prior],
            figures=figures,
            noisy_figures=bool(self._figure_noise.all()),
            last=added,
            links=abs(self._with_figures).T @ abs(self._with_figures) if self._linked else None,
            **self._data.options,
        )

    @property
    def is_costly(self) -> bool:
        """Whether a factorisation costs far more than a draw."""
        return self.system.pattern.operations >= _COSTLY

    def _over_x(self, rows: Combinations) -> tuple[sparse.csr_array, Array]:
        matrix = self.field.combination(rows.of_levels, rows.design @ self._to_whitened)
        return matrix, rows.offset + rows.design @ self.basis.centre

    def _figure_rows(self, areas: Combinations) -> tuple[sparse.csr_array | None, sparse.csr_array]:
        """The benchmark as observations of x, and the area means over the system's unknowns.

        A region that is known anyway has no row. An area's noise takes its part of the region's
        gap through the figure's Lagrange multiplier.
        """
        self._figures = self._figure_noise = self._figure_error = np.empty(0)
        if self.constraint is None:
            return None, self.target
        regions = areas.in_regions(self.constraint)
        matrix, offset = self._over_x(regions)
        kept = np.flatnonzero(abs(matrix).sum(1) + regions.noise_variance > 0)
        self._figures = (self.constraint.figure - offset)[kept]
        self._figure_noise = regions.noise_variance[kept]
        self._figure_error = self.constraint.se[kept] ** 2
        of_noise = sparse.diags_array(-self.noise_variance) @ self.constraint.matrix[kept].T
        return matrix[kept], sparse.hstack([self.target, of_noise], format="csr")

    def given(
        self, values: Array, unit: Array | None = None, precision: Array | None = None
    ) -> Conditional:
        """The distribution of x, but for a factor σ² in its covariance.

        ``precision`` is that of any `AreaVariances`. `residual_squares` and `log_determinants` are
        then right only up to a term that depends on it and on σ².
        """
        scale = np.ones((1, 1)) if unit is None else unit[:, None]
        own = np.broadcast_to(scale ** np.arange(2), (len(values), 2))
        multipliers = self.field.multipliers(values) * scale
        factor = self.system.factorize(
            np.hstack([multipliers, own]),
            self._data.weights(values, multipliers, precision),
            self._figure_error / scale + self._figure_noise,
        )
        score = self._data.score(np.ones((1, 1)), precision) + self._contrast_score
        if self._prior_score.any():  # otherwise one score serves all points
            score = score + scale * self._prior_score
        return factor.given(score, self._figures)

    def residual_squares(self, given: Conditional, unit: Array | None = None) -> Array:
        """y'Ky in equation 2.8 of Datta and Ghosh (1991)."""
        of_prior = self._prior_squares * (1 if unit is None else unit)
        return self._squares + of_prior - given.squares()

    def log_determinants(self, values: Array, given: Conditional) -> Array:
        """The factor of the evidence that does not hold the observations."""
        return (self.field.log_determinant(values) - given.factor.log_determinant) / 2

    def log_evidence(
        self, values: Array, unit: Array | None = None, given: Conditional | None = None
    ) -> Array:
        """The log density of the observations and the figures, up to a constant."""
        given = given or self.given(values, unit)
        determinants = self.log_determinants(values, given)
        squares = self.residual_squares(given, unit)
        if unit is None:
            return determinants - squares / 2
        rank = self._coefficients.start - self.field.constraints.shape[0]
        return determinants - (squares / unit + (self.freedom - rank) * np.log(unit)) / 2

    def draw(
        self, given: Conditional, unit: Array | None, rng: np.random.Generator
    ) -> dict[str, Array]:
        """The coefficients, the effects and ``area_mean``."""
        latent = given.draw(rng, scale=unit)
        means = self.offset + latent @ self.target.T
        if unit is not None:
            means = self._with_noise(means, unit, rng.standard_normal(means.shape))
        coefficients = self.basis.coefficients(latent[:, self._coefficients])
        return {"coefficients": coefficients} | self.field.variables(latent) | {"area_mean": means}

    def _with_noise(self, means: Array, unit: Array, normal: Array | float) -> Array:
        variance = unit[:, None] * self.noise_variance
        noise = np.sqrt(variance) * normal
        if self.constraint is None:
            return means + noise
        return self.constraint.condition(means, variance, noise)

    @cached_property
    def _variance_map(self) -> LinearMap:
        return self.system.variance_map(self._with_figures)

    def moments(self, given: Conditional, unit: Array | None) -> tuple[Array, Array]:
        """The mean and the variance of each area mean."""
        if self._linked:
            variance = given.factor.variances(self._variance_map)
        else:
            variance = given.factor.solved_variances(self._with_figures)
        means = self.offset + given.mean() @ self.target.T
        if unit is None:
            return means, variance
        return self._with_noise(means, unit, 0.0), unit[:, None] * (variance + self.noise_variance)
