"""The coefficients' normal prior, and the coordinates in which samplers hold them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sae_pymc._types import Array
from sae_pymc.numerics.gaussian.whitening import Basis, triangular_factor
from sae_pymc.numerics.latent.counts import Counts

SLOPE_SCALE = 2.5
"""The prior sd of the change in η that goes with one standard deviation of a covariate."""
INTERCEPT_SCALE = 5.0


@dataclass(frozen=True, eq=False)
class NormalPrior:
    """``rows @ (coefficients - mean)`` is standard normal, and ``rows`` is square."""

    mean: Array
    rows: Array

    @classmethod
    def independent(cls, mean: Array, sd: Array) -> "NormalPrior":
        return cls(np.array(mean), np.diag(1 / sd))

    @classmethod
    def weak(cls, design: Array, weights: Array, centre: float) -> "NormalPrior":
        """The default: independent slopes, and η at the covariates' means around ``centre``.

        Means and standard deviations are taken with ``weights``. A formula such as ``0 + C(g)``
        has its intercept spread over several columns, and gets the same prior on their level.
        """
        means = np.average(design, 0, weights)
        sd = np.sqrt(np.average((design - means) ** 2, 0, weights))
        sd[np.ptp(design, axis=0) == 0] = 0
        constant = _making_constant(design)
        if constant is None:
            return cls(np.zeros(len(sd)), np.diag(sd / SLOPE_SCALE))
        # Slopes count only as departures from the level, so that `constant` is left to its row.
        slopes = np.diag(sd / SLOPE_SCALE) @ (np.eye(len(sd)) - np.outer(constant, means))
        rows = np.vstack([means / INTERCEPT_SCALE, slopes])
        return cls(centre * constant, triangular_factor(rows))

    @property
    def cholesky(self) -> Array:
        """The lower factor of the covariance."""
        lower = triangular_factor(np.linalg.inv(self.rows).T).T
        return lower * np.sign(np.diag(lower))

    def in_basis(self, basis: Basis) -> tuple[Array, Array]:
        """Its mean and precision in the coordinates of ``basis``."""
        rows = self.rows @ basis.matrix
        return linalg.solve_triangular(basis.matrix, self.mean - basis.centre), rows.T @ rows


def _making_constant(design: Array) -> Array | None:
    """The coefficients with which ``design`` gives 1 in every row, if there are any."""
    if (same := np.ptp(design, axis=0) == 0).any():
        return same / design[0, same][0]
    length = np.linalg.norm(design, axis=0)
    solution = np.linalg.lstsq(design / length, np.ones(len(design)))[0] / length
    return solution if np.abs(design @ solution - 1).max() < 1e-8 else None


def rough_basis(counts: Counts, design: Array, prior: NormalPrior) -> Basis:
    """Coordinates in which the coefficients are of order one and hardly correlated."""
    family, count, exposure = counts.family, counts.count, counts.exposure
    overall = family.crude_predictor(count.sum(), exposure.sum())
    information = exposure * family.variance(family.mean(overall))
    # However large a row's count is, the effects leave its predictor this uncertain.
    effect_variance = 0.1
    root = np.sqrt(information / (1 + effect_variance * information))
    rows = np.column_stack([design, np.full(len(design), overall)]) * root[:, None]
    of_prior = np.column_stack([prior.rows, prior.rows @ prior.mean])
    return Basis.least_squares(np.vstack([rows, of_prior]))
