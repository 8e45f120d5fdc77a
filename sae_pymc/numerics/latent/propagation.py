"""Normal observations that stand for counts, so that the normal models' algebra can leave one out.

They are found by expectation propagation (Minka 2001), at one value of the parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse, special

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.latent import count_integrals
from sae_pymc.numerics.latent.counts import Counts
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.gaussian import Observations
from sae_pymc.numerics.latent.left_out import FigureGaps, OneOut
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.likelihood import normal_log_density

_MOST_SWEEPS, _TOLERANCE = 200, 1e-3
_LONGEST_STEP = 0.7  # all rows move at once, so whole steps would overshoot
_LEAST_VARIANCE = 1e-8  # of a predictor that no effect reaches
_MOST_ROWS_OF_A_LEVEL = 30  # more rows together are near enough to normal
_ROWS_AT_A_TIME, _NODES = 2000, 21


@dataclass(frozen=True, eq=False)
class NormalCounts:
    """The ``counts``, and the ``normal`` observations that have their effect at ``parameters``."""

    counts: Counts
    normal: Observations
    figures: FigureGaps | None
    parameters: Samples

    @classmethod
    def of(
        cls, counts: Counts, rows: Predictor, figures: FigureGaps | None, parameters: Samples
    ) -> Self:
        mean = parameters["coefficients"] @ rows.design.T
        (response,), (precision,) = count_integrals.as_normal(counts, mean, np.ones_like(mean))
        step, change = _LONGEST_STEP, np.inf
        for _ in range(_MOST_SWEEPS):
            one_out = OneOut(Observations(rows, response, Errors(1 / precision)), figures)
            error, _, variance = one_out.in_parts(parameters, slice(None))
            variance = np.maximum(variance, _LEAST_VARIANCE)
            (found,), (own,) = count_integrals.as_normal(counts, response - error, variance)
            # The change in each row's pull on its predictor, in posterior sds.
            moved = np.abs(own * (found - response + error) - precision * error)
            change, last = np.max(moved / np.sqrt(own + 1 / variance)), change
            step = min(1.2 * step, _LONGEST_STEP) if change < last else step / 2
            score = step * own * found + (1 - step) * precision * response
            precision = step * own + (1 - step) * precision
            response = score / precision
            if change < _TOLERANCE:
                break
        return cls(counts, Observations(rows, response, Errors(1 / precision)), figures, parameters)

    @cached_property
    def one_out(self) -> OneOut:
        return OneOut(self.normal, self.figures)

    def given_the_others(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        """The mean and variance of some rows' predictors, as (draws, rows)."""
        error, _, variance = self.one_out.in_parts(posterior, rows)
        return self.normal.response[rows] - error, np.maximum(variance, 0)

    def log_ratio(self, rows: IntArray | slice, mean: Array, variance: Array) -> Array:
        """Some rows' true log density less their normal one, if their predictors are normal."""
        residual, own = self.normal.response[rows] - mean, self.normal.errors.variance[rows]
        true = count_integrals.log_integral(self.counts[rows], mean, variance)
        return true - normal_log_density(residual, variance + own)

    def correction(self, group: IntArray) -> Array:
        """What each row's log density gains if its close companions keep their true likelihoods.

        A normal observation is right near the posterior, but without a large count its small
        companions range far wider. This is the factorised correction of Cseke and Heskes (2011),
        over the rows of other groups that share one of the row's effects. It is exact at the
        ``parameters`` where that is the only effect.
        """
        matrix = sparse.hstack([each.matrix for each in self.normal.predictor.effects], "csc") != 0
        shared = sparse.csr_array(matrix[:, matrix.sum(0) <= _MOST_ROWS_OF_A_LEVEL])
        pairs = sparse.csr_array(shared @ shared.T)
        row, companion = np.repeat(np.arange(len(group)), np.diff(pairs.indptr)), pairs.indices
        apart = group[row] != group[companion]
        row, companion, gain = row[apart], companion[apart], np.zeros(len(group))
        if not apart.any():
            return gain
        covariance = self.one_out.covariance(self.parameters, row, companion)[0]
        ends = np.searchsorted(row, np.arange(_ROWS_AT_A_TIME, len(group), _ROWS_AT_A_TIME))
        for some in filter(len, np.split(np.arange(len(row)), ends)):
            rows, position = np.unique(row[some], return_inverse=True)
            gain[rows] = self._gain(rows, position, companion[some], covariance[some])
        return gain

    @cached_property
    def _moments(self) -> tuple[Array, Array, Array, Array]:
        """Each predictor's mean and variance given the other rows, and then given all."""
        (mean,), (variance,) = self.given_the_others(self.parameters, slice(None))
        variance = np.maximum(variance, _LEAST_VARIANCE)
        share = variance / (variance + self.normal.errors.variance)
        return mean, variance, mean + share * (self.normal.response - mean), (1 - share) * variance

    def _gain(self, rows: IntArray, position: IntArray, other: IntArray, shared: Array) -> Array:
        """Each ``other`` has the covariance ``shared`` with the row at its ``position``."""
        *left_out, mean, variance = self._moments
        own, response = rows[position], self.normal.response[other]
        slope = shared / variance[own]
        rest = np.maximum(variance[other] - slope * shared, 0)
        share = rest / self.normal.errors.variance[other]

        def log_mean_ratio(predictor: Array, weights: Array) -> Array:
            """That of all companions together, over (nodes, rows) values of a row's predictor."""
            centre = mean[other] + slope * (predictor[:, position] - mean[own])
            without = (centre - share * response) / (1 - share)
            ratios = self.log_ratio(
                other, without, np.broadcast_to(rest / (1 - share), without.shape)
            )
            totals = np.add.reduceat(ratios, np.searchsorted(position, np.arange(len(rows))), 1)
            return special.logsumexp(totals, axis=0, b=weights)

        centre, spread = (each[rows] for each in left_out)
        effect, weights = count_integrals.posterior_nodes(self.counts[rows], centre, spread)
        nodes, of_normal = (each[:, None] for each in count_integrals.gauss_hermite(_NODES))
        with_own = log_mean_ratio(centre + effect, weights)
        return with_own - log_mean_ratio(centre + np.sqrt(spread) * nodes, of_normal)
