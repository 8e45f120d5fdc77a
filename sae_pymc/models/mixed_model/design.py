"""A sample of units and its finite population, as the arrays of a mixed linear model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.gaussian import GaussianField, Observations
from sae_pymc.numerics.latent.predictor import Effect, Predictor
from sae_pymc.numerics.latent.targets import Combinations


def finest_first(effects: Sequence[Effect]) -> list[int]:
    """The terms' positions, such that a level comes before those that contain it."""
    return sorted(range(len(effects)), key=lambda index: -effects[index].count)


def averaging(effect: Effect, weight: Array) -> sparse.csr_array:
    """The weighted regression on each column of Z, as (effects, units). For an intercept, means."""
    information = effect.information(weight)
    inverse = sparse.diags_array(1 / np.where(information > 0, information, 1))
    return sparse.csr_array(inverse @ effect.matrix.T @ sparse.diags_array(weight))


def residuals(effect: Effect, columns: Array, weight: Array) -> Array:
    """What that regression leaves of ``columns``, which has a row per unit."""
    return columns - effect.matrix @ (averaging(effect, weight) @ columns)


def area_means(
    unsampled: Predictor, sample_total: Array, unsampled_variance: Array, size: Array
) -> Combinations:
    """The known total of the sampled units plus that of the others, over the area's size."""
    totals = Combinations.of(replace(unsampled, offset=sample_total), unsampled_variance)
    return totals.times(sparse.diags_array(1 / size, format="csr"))


@dataclass(frozen=True, eq=False)
class MixedDesign:
    """Equation 2.2 of Datta and Ghosh (1991), the unsampled rows being summed by area.

    Attributes
    ----------
    sample, response, relative_variance, area
        X and each Z, y, the diagonal of Ψ and the area, for the sampled units.
    size
        Each area's units.
    unsampled, unsampled_variance
        The totals of X and each Z, and of the diagonal of Ψ, over each area's other units.
    """

    sample: Predictor
    response: Array
    relative_variance: Array
    area: IntArray
    size: Array
    unsampled: Predictor
    unsampled_variance: Array

    @property
    def design(self) -> Array:
        return self.sample.design

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.sample.effects

    @cached_property
    def weight(self) -> Array:
        return 1 / self.relative_variance

    @cached_property
    def sample_total(self) -> Array:
        return np.bincount(self.area, self.response, len(self.size))

    @cached_property
    def _least_squares(self) -> tuple[Basis, float]:
        rows = np.column_stack([self.design, self.response]) * np.sqrt(self.weight)[:, None]
        basis = Basis.least_squares(rows)
        variance = float(np.mean((rows @ basis.augmented[:, -1]) ** 2))
        return Basis(basis.centre, basis.matrix * np.sqrt(variance)), variance

    @property
    def basis(self) -> Basis:
        return self._least_squares[0]

    @property
    def rough_variance(self) -> float:
        """The mean squared residual when the effects are ignored."""
        return self._least_squares[1]

    @cached_property
    def rough_variances(self) -> tuple[float, Array]:
        """Positive guesses at the unit variance and each term's, to start from."""
        residual = self.response - self.design @ self.basis.centre
        (squares, noise), spent = np.zeros((2, len(self.effects))), 0
        for index in finest_first(self.effects)[::-1]:
            effects = self.effects[index]
            information = effects.information(self.weight)
            means = averaging(effects, self.weight) @ residual
            residual = residual - effects.matrix @ means
            squares[index] = np.average(means**2, weights=information)
            noise[index] = np.count_nonzero(information) / information.sum()
            spent = max(spent, int(np.count_nonzero(information)))
        unit = self.weight @ residual**2 / max(len(residual) - spent, 1)
        unit = unit if unit > 1e-12 * self.rough_variance else self.rough_variance / 2
        return unit, np.maximum(squares - unit * noise, 0.2 * unit * noise)

    @cached_property
    def leverage(self) -> Array:
        """The mean of z²/ψ for each term. Times a variance ratio, it has no unit."""
        return np.array(
            [each.information(self.weight).sum() / len(self.area) for each in self.effects]
        )

    @cached_property
    def area_means(self) -> Combinations:
        return area_means(self.unsampled, self.sample_total, self.unsampled_variance, self.size)

    def gaussian_field(
        self,
        constraint: Constraint | None = None,
        coefficient_prior: tuple[Array, Array] | None = None,
    ) -> GaussianField:
        observations = Observations(self.sample, self.response, Errors(self.relative_variance))
        return GaussianField(
            observations, self.area_means, self.basis, constraint, coefficient_prior,
            self._contrasts(constraint) if constraint and constraint.from_sample else None,
        )  # fmt: skip

    def _contrasts(self, constraint: Constraint) -> Combinations:
        """φ = (population mean) - (sample mean) in each region. The benchmark makes it zero."""
        count, units = np.bincount(self.area, minlength=len(self.size)), np.arange(len(self.area))
        multiplier = constraint.sample_contrast(count, self.size)[0][self.area]
        shape = (constraint.count, len(units))
        inside = sparse.csr_array((multiplier, (constraint.region[self.area], units)), shape)
        outside = replace(self.area_means.in_regions(constraint), offset=np.zeros(constraint.count))
        contrasts = Combinations.of(self.sample, self.relative_variance).times(inside).plus(outside)
        # Where every unit is known, the contrast is zero for certain.
        return contrasts.only(np.flatnonzero(outside.noise_variance > 0))
