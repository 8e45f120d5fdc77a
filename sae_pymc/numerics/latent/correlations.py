"""Correlation matrices, held as their entries below the diagonal, row by row.

A matrix is a function of partial correlations that are free between -1 and 1. Under the LKJ prior
those are independent and beta (Lewandowski, Kurowicka and Joe 2009).
"""

from dataclasses import dataclass

import numpy as np

from sae_pymc._types import Array
from sae_pymc.numerics.latent.parameters import Parameter

CONCENTRATION = 2.0
"""The LKJ prior's η: the density of a matrix is its determinant to the power η - 1."""


def size_for(pairs: int) -> int:
    return round((1 + np.sqrt(1 + 8 * pairs)) / 2)


def beta_shapes(size: int) -> Array:
    """Both shapes of each partial correlation's beta distribution."""
    return CONCENTRATION + (size - 2 - np.tril_indices(size, -1)[1]) / 2


def as_matrices(correlations: Array) -> Array:
    """From (G, pairs) to (G, size, size)."""
    size = size_for(correlations.shape[1])
    rows, columns = np.tril_indices(size, -1)
    matrices = np.tile(np.eye(size), (len(correlations), 1, 1))
    matrices[:, rows, columns] = matrices[:, columns, rows] = correlations
    return matrices


def from_partial(partial: Array) -> Array:
    """Each row of the Cholesky factor spends its unit length from left to right."""
    spent = np.tril(as_matrices(partial))
    left = np.cumprod(np.sqrt(1 - spent**2), axis=2)
    root = spent * np.concatenate([np.ones_like(left[..., :1]), left[..., :-1]], axis=2)
    return (root @ root.mT)[:, *np.tril_indices(root.shape[1], -1)]


def to_partial(correlations: Array) -> Array:
    root = np.linalg.cholesky(as_matrices(correlations))
    rows, columns = np.tril_indices(root.shape[1], -1)
    left = np.cumsum(root[..., ::-1] ** 2, axis=2)[..., ::-1]
    return root[:, rows, columns] / np.sqrt(left[:, rows, columns])


@dataclass(frozen=True)
class Correlations(Parameter):
    """The ``length`` entries of a matrix, held as the logits of its partial correlations."""

    def value(self, point: Array) -> Array:
        return from_partial(super().value(point))

    def point(self, value: Array) -> Array:
        return super().point(to_partial(value))

    def log_prior(self, point: Array) -> Array:
        return beta_shapes(size_for(point.shape[1])) * super().log_prior(point)
