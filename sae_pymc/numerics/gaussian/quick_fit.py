"""The Fay-Herriot model by moments, for what must be known before the real fit."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from sae_pymc._types import Array


@dataclass(frozen=True)
class QuickFit:
    """The areas that have a sampling error, on the model's scale."""

    response: Array
    variance: Array
    regression: Array
    area_variance: float
    basis: Array

    @property
    def shrinkage(self) -> Array:
        return self.variance / (self.variance + self.area_variance)

    def posterior(self) -> tuple[Array, Array]:
        """Each area's mean and variance, given the area variance."""
        basis, shrinkage = self.basis, self.shrinkage
        information = basis.T / (self.variance + self.area_variance) @ basis
        of_regression = np.sum(basis @ np.linalg.pinv(information) * basis, axis=1)
        mean = self.response - shrinkage * (self.response - self.regression)
        return mean, self.area_variance * shrinkage + shrinkage**2 * of_regression


def quick_fit(design: Array, response: Array, variance: Array) -> QuickFit:
    """Fay and Herriot's own moment estimate of A, and weighted least squares."""
    basis, spare = np.linalg.qr(design)[0], len(response) - design.shape[1]
    regression = basis @ (basis.T @ response)
    least = 0.02 * float(np.median(variance))
    for _ in range(3):
        area_variance = _moment_estimate((response - regression) ** 2, variance, spare, least)
        weighted = basis.T / (variance + area_variance)
        regression = basis @ np.linalg.lstsq(weighted @ basis, weighted @ response)[0]
    return QuickFit(response, variance, regression, area_variance, basis)


def _moment_estimate(squares: Array, variance: Array, spare: int, least: float) -> float:
    def excess(log_value: float) -> float:
        return float(np.sum(squares / (variance + np.exp(log_value))) - spare)

    if not excess(np.log(least)) > 0:
        return least
    most = 2 * squares.sum() / spare
    return float(np.exp(optimize.brentq(excess, np.log(least), np.log(most), xtol=1e-9)))
