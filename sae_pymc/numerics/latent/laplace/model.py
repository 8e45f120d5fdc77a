"""A count regression as arrays: a latent normal vector x, and what is observed of it::

x ~ N(mean, Q(θ)⁻¹)      the effects, then the coefficients
y ~ family(offset + A x)

Arrays here have the points, or the chain's chains, on their last axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_pymc._types import Array
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.latent.counts import Counts
from sae_pymc.numerics.latent.field import Field
from sae_pymc.numerics.latent.parameters import Parameters
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.latent.targets import CellMeans


@dataclass(frozen=True, eq=False)
class LatentRows:
    """``offset + A x`` for some rows, where A is ``effects`` and ``fixed`` side by side."""

    effects: sparse.csr_array
    fixed: Array
    offset: Array

    @classmethod
    def of(cls, predictor: Predictor, field: Field, basis: Basis) -> "LatentRows":
        """A predictor over x, with the coefficients in the coordinates of ``basis``."""
        effects = field.combination(predictor.matrices, predictor.design[:, :0])
        offset = predictor.offset + predictor.design @ basis.centre
        return cls(effects, predictor.design @ basis.matrix, offset)

    @cached_property
    def _effects_transposed(self) -> sparse.csr_array:
        return sparse.csr_array(self.effects.T)

    def at(self, latent: Array) -> Array:
        """The predictor at one x."""
        return self.offset + self.times(latent)

    def times(self, latent: Array) -> Array:
        """A x."""
        count = self.effects.shape[1]
        product = self.fixed @ latent[count:]
        product += self.effects @ latent[:count]
        return product

    def transposed_times(self, values: Array) -> Array:
        """A' values."""
        return np.concatenate([self._effects_transposed @ values, self.fixed.T @ values])

    def products(self, weights: Array) -> sparse.csr_array:
        """A' diag(weights) A."""
        among = self._effects_transposed @ (sparse.diags_array(weights) @ self.effects)
        weighted = self.fixed * weights[:, None]
        across = sparse.coo_array(self._effects_transposed @ weighted)
        own = sparse.coo_array(self.fixed.T @ weighted)
        return sparse.block_array([[among, across], [across.T, own]], format="csr")

    def combined(self, weights: sparse.csr_array) -> sparse.csr_array:
        """``weights @ A``."""
        fixed = sparse.csr_array(weights @ self.fixed)
        return sparse.hstack([weights @ self.effects, fixed], format="csr")


@dataclass(frozen=True, eq=False)
class UncertainFigures:
    """Outside figures with standard errors, each for a weighted mean of the cells' means.

    Attributes
    ----------
    weights
        Each cell's share in each figure, as (figures, cells).
    parameters
        Those of the effects.
    """

    cells: CellMeans
    predictor: LatentRows
    weights: sparse.csr_array
    parameters: Parameters
    value: Array
    se: Array

    def cell_means(self, predictor: Array, values: Array) -> Array:
        return self.cells.means_at(predictor.T, self.parameters.named(values)).T

    def cell_slopes(self, predictor: Array, values: Array, means: Array) -> Array:
        """The derivative of `cell_means`."""
        return self.cells.slopes_at(predictor.T, self.parameters.named(values), means.T).T


@dataclass(frozen=True, eq=False)
class LatentModel:
    """Everything that the posterior of x and θ depends on.

    Attributes
    ----------
    counts
        Totals over the sampled rows that share a predictor.
    coefficient_mean, coefficient_precision
        The normal prior of the coefficients' part of x.
    """

    counts: Counts
    predictor: LatentRows
    field: Field
    parameters: Parameters
    coefficient_mean: Array
    coefficient_precision: Array
    figures: UncertainFigures | None = None

    @cached_property
    def coefficient_penalty(self) -> sparse.csr_array:
        """The coefficients' prior precision, as a matrix over all of x."""
        return self.field.placed(self.coefficient_precision, self.field.coefficients).tocsr()

    @cached_property
    def prior_mean(self) -> Array:
        mean = np.zeros(self.field.size)
        mean[self.field.coefficients] = self.coefficient_mean
        return mean
