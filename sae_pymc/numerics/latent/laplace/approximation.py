"""The Laplace approximation of the likelihood, and the coordinates that it gives the latent vector.

Under the approximation, x given θ is normal: x = m(θ) + S(θ) z with z standard normal. The chain
holds z. In (θ, z) the true posterior is

    p̃(θ) · N(z; 0, I) · exp(remainder(x))

where p̃ is the approximation's marginal posterior, and the remainder is the true log likelihood
less the approximation's. That holds whatever the approximation is. A good one only makes the
remainder small.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_pymc._runtime.compiling import kernel
from sae_pymc._types import Array, Mask
from sae_pymc.numerics.latent.laplace.model import LatentModel
from sae_pymc.numerics.sparse import kernels
from sae_pymc.numerics.sparse.lanes import WIDTH
from sae_pymc.numerics.sparse.system import Conditional, Factor, System

CHAINS = WIDTH
"""The sparse kernels handle this many matrices for the price of one."""
_LANES = (0,) * CHAINS
_MOST_CANCELLING = 1e12
"""Where a variance is this far below the effects' squares, the terms of log p̃ cancel to noise.

The posterior has next to no mass there, but noise that came out high would trap a chain.
"""


@dataclass(frozen=True, eq=False)
class Expansion:
    """The log likelihood as a quadratic in δ = x − ``centre``::

        slope' A δ − ½ δ'A' diag(curvature) A δ  +  log N(figure_gap; figure_rows δ, se²)

    ``centre`` meets the effects' constraints. Working around it keeps the digits that a million
    trials would cost.
    """

    centre: Array
    slope: Array
    curvature: Array
    figure_rows: sparse.csr_array | None = None
    figure_gap: Array | None = None


class LaplaceApproximation:
    """A model whose likelihood is replaced by an `Expansion`."""

    def __init__(self, model: LatentModel, expansion: Expansion) -> None:
        self.model, self.expansion = model, expansion
        field, centre = model.field, expansion.centre
        self.fixed_precision = (
            model.predictor.products(expansion.curvature) + model.coefficient_penalty
        )
        self.system: System = field.system([self.fixed_precision], figures=expansion.figure_rows)
        self.steps = self.system.pattern.rank[: field.size]  # where in z each entry of x is
        self.figure_variance = None if model.figures is None else model.figures.se**2

        self._fixed_score = model.predictor.transposed_times(expansion.slope)
        self._fixed_score -= model.coefficient_penalty @ (centre - model.prior_mean)
        self._penalties_at_centre = np.array([penalty @ centre for penalty in field.penalties])
        self._squares_at_centre = self._penalties_at_centre @ centre
        self._predictor = model.predictor.at(centre)[:, None]
        self._slope, self._curvature = expansion.slope[:, None], expansion.curvature[:, None]
        self._log_likelihood = model.counts.log_likelihood(self._predictor.T).sum()

    def given(self, points: Array) -> tuple[Conditional, Array]:
        """The normal distribution of δ at each of the points θ, and log p̃(θ)."""
        parameters, field = self.model.parameters, self.model.field
        values = parameters.values(points)
        multipliers = field.multipliers(values)
        factor = self.system.factorize(
            np.column_stack([multipliers, np.ones(len(points))]), None, self.figure_variance
        )
        score = self._fixed_score - multipliers @ self._penalties_at_centre
        conditional = factor.given(score, self.expansion.figure_gap)
        of_prior = field.log_determinant(values) - multipliers @ self._squares_at_centre
        log_marginal = parameters.log_prior(points) + of_prior / 2 + conditional.log_integral()
        cancelling = np.abs(multipliers) @ np.abs(self._squares_at_centre)
        return conditional, np.where(cancelling < _MOST_CANCELLING, log_marginal, -np.inf)

    def log_marginal(self, points: Array) -> Array:
        """log p̃(θ)."""
        return self.given(points)[1]

    def remainder(self, offsets: Array, parameters: Array) -> Array:
        """The true log likelihood less the approximation's, for each column δ of ``offsets``."""
        model, expansion = self.model, self.expansion
        change = model.predictor.times(offsets)
        true = model.counts.log_likelihood((self._predictor + change).T).T
        ones = np.ones(len(change))  # a product sums columns faster than `sum` does
        total = ones @ true - self._log_likelihood
        total += expansion.curvature @ change**2 / 2 - expansion.slope @ change
        if (figures := model.figures) is not None:
            means = figures.cell_means(self.cell_predictor(offsets), parameters)
            gap, linear_gap = self._gaps(means, offsets)
            total += figures.se**-2 @ (linear_gap**2 - gap**2) / 2
        return total

    def gradient(self, offsets: Array, parameters: Array) -> Array:
        """That of the `remainder` in δ."""
        model = self.model
        change = model.predictor.times(offsets)
        slope = model.counts.slope((self._predictor + change).T).T
        change *= self._curvature
        change -= self._slope
        change += slope
        gradient = model.predictor.transposed_times(change)
        if (figures := model.figures) is not None:
            assert self.expansion.figure_rows is not None
            predictor, variance = self.cell_predictor(offsets), figures.se[:, None] ** 2
            means = figures.cell_means(predictor, parameters)
            gap, linear_gap = self._gaps(means, offsets)
            by_cell = figures.weights.T @ (gap / variance)
            by_cell *= figures.cell_slopes(predictor, parameters, means)
            gradient += figures.predictor.transposed_times(by_cell)
            gradient -= self.expansion.figure_rows.T @ (linear_gap / variance)
        return gradient

    def cell_predictor(self, offsets: Array) -> Array:
        """The predictor of the cells that the figures speak of."""
        assert self.model.figures is not None
        predictor = self.model.figures.predictor
        return predictor.offset[:, None] + predictor.times(self.expansion.centre[:, None] + offsets)

    def _gaps(self, cell_means: Array, offsets: Array) -> tuple[Array, Array]:
        """By how much x misses the figures: truly, and according to the approximation."""
        figures, rows, gap = (
            self.model.figures,
            self.expansion.figure_rows,
            self.expansion.figure_gap,
        )
        assert figures is not None
        assert rows is not None
        assert gap is not None
        return figures.value[:, None] - figures.weights @ cell_means, gap[:, None] - rows @ offsets

    def precision_times(self, offsets: Array, parameters: Array) -> Array:
        """The approximation's posterior precision of δ, times ``offsets``."""
        field, rows = self.model.field, self.expansion.figure_rows
        product = self.fixed_precision @ offsets
        for penalty, multiplier in zip(
            field.penalties, field.multipliers(parameters).T, strict=True
        ):
            product += multiplier * (penalty @ offsets)
        if rows is not None and self.figure_variance is not None:
            product += rows.T @ (rows @ offsets / self.figure_variance[:, None])
        return product

    @cached_property
    def border_entries_transposed(self) -> Array:
        """With these, `kernels.forward_in_part` applies the transpose of its usual map."""
        return np.ascontiguousarray(self.system.border_entries[::-1, [0, 2, 1]])


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map z → δ = m(θ) + S(θ) z, for each of the chains' points θ.

    It is that of `Conditional.draw`. z has an entry for each step of the factorisation, and those
    that δ does not depend on are standard normal throughout.

    Attributes
    ----------
    parameters, log_marginal
        The points in their natural units, and log p̃ at them.
    factor, diagonal, reduced, sd
        L and D, D alone, L⁻¹ times the score, and what multiplies z; as the kernels take them.
    """

    approximation: LaplaceApproximation
    points: Array
    parameters: Array
    log_marginal: Array
    factor: Array
    diagonal: Array
    reduced: Array
    sd: Array

    @classmethod
    def each(cls, approximation: LaplaceApproximation, points: Array) -> list["Whitening"]:
        """One for every `CHAINS` of the points."""
        conditional, log_marginal = approximation.given(points)
        system, factor = approximation.system, conditional.factor
        variance = factor.pivots * system.is_variable[:, None]
        if approximation.figure_variance is not None:
            variance[:, system.pattern.rank[system.figure_rows]] = approximation.figure_variance[
                :, None
            ]
        diagonal = factor.values.take(system.pattern.start[:-1], axis=1)
        packed = (factor.values, diagonal, conditional.reduced, np.sqrt(variance, out=variance))
        plain = (points.copy(), approximation.model.parameters.values(points), log_marginal)
        return [
            cls(
                approximation,
                *(values[block * CHAINS : (block + 1) * CHAINS] for values in plain),
                *(values[block : block + 1] for values in packed),
            )
            for block in range(len(points) // CHAINS)
        ]

    @property
    def conditional(self) -> Conditional:
        """The approximation's distribution of δ at the points."""
        factor = Factor(self.approximation.system, self.factor, np.empty((CHAINS, 0)))
        return Conditional(factor, self.reduced, CHAINS)

    def offsets(self, scores: Array) -> Array:
        """δ, as (latent, chains)."""
        pattern, border = (
            self.approximation.system.pattern,
            self.approximation.system.border_entries,
        )
        work = scores * self.sd
        kernels.forward_in_part(self.factor, border, work, _LANES)
        work += self.reduced
        kernels.backward(self.factor, pattern.start, pattern.rows, work, _LANES)
        return work[0].take(self.approximation.steps, axis=0)

    def pulled_back(self, gradient: Array) -> Array:
        """S' gradient: a gradient in δ as one in z."""
        pattern, border = (
            self.approximation.system.pattern,
            self.approximation.border_entries_transposed,
        )
        work = np.zeros(self.sd.shape)
        work[0, self.approximation.steps] = gradient
        kernels.forward(self.factor, pattern.start, pattern.rows, work, _LANES)
        work /= self.diagonal
        kernels.forward_in_part(self.factor, border, work, _LANES)
        work *= self.sd
        return work[0]

    def scores_for(self, offsets: Array, near: Array) -> Array:
        """The z nearest to ``near`` that gives these ``offsets``."""
        missing = offsets - self.offsets(near)
        return near + self.pulled_back(self.approximation.precision_times(missing, self.parameters))

    def take(self, other: "Whitening", chosen: Mask) -> None:
        """Move the ``chosen`` chains to the points of another."""
        self.points[chosen], self.parameters[chosen] = (
            other.points[chosen],
            other.parameters[chosen],
        )
        self.log_marginal[chosen] = other.log_marginal[chosen]
        copy_chains(self.factor[0], other.factor[0], chosen)
        copy_chains(self.reduced[0], other.reduced[0], chosen)
        copy_chains(self.sd[0], other.sd[0], chosen)
        copy_chains(self.diagonal[0], other.diagonal[0], chosen)


@kernel
def copy_chains(target: Array, source: Array, chosen: Mask) -> None:
    """``target[:, chosen] = source[:, chosen]``, several times faster than NumPy does it."""
    for row in range(len(target)):
        for chain in range(CHAINS):
            target[row, chain] = source[row, chain] if chosen[chain] else target[row, chain]
