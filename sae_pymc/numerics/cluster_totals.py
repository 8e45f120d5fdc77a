"""How an area's sampling errors correlate between outcomes and over time, pooled over the areas."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from sae_pymc._types import Array, IntArray, Mask
from sae_pymc.numerics.survey_stage import Stage, cross, stage_covariance

# Labels alone prove no panel, since a new sample may use the same numbers again.
_LEAST_SCORE, _LEAST_CORRELATION = 4.0, 0.15
_MOST_LAGS, _MOST_STEPS, _LEAST_EIGENVALUE = 60, 200, 1e-3


@dataclass(frozen=True, eq=False)
class ClusterTotals:
    """The linearized estimates of some outcomes, summed in each first-stage cluster of a domain.

    Attributes
    ----------
    domain, cluster
        Those of each row of ``totals``, which has a column for each outcome.
    weight
        What each domain's totals are multiplied by in pooling, so that each cluster counts alike.
    """

    stage: Stage
    domain: IntArray
    cluster: IntArray
    totals: Array
    weight: Array

    @classmethod
    def of(
        cls,
        stage: Stage,
        domain: IntArray,
        cluster: IntArray,
        influence: Array,
        unit: Array | float,
    ) -> "ClusterTotals":
        """``influence`` is (units, outcomes). ``unit`` turns each domain's estimate into a mean."""
        cell, of_cell, own = cross(domain, cluster)
        totals = np.column_stack([np.bincount(cell, values) for values in influence.T])
        return cls(stage, of_cell, own, totals, np.bincount(of_cell) * unit)

    def _covariances(self, group: IntArray, cluster: IntArray, totals: Array) -> Array:
        return stage_covariance(self.stage, group, cluster, totals, "adjust")

    @cached_property
    def of_outcomes(self) -> Array:
        """The covariances in each domain, as (domains, outcomes, outcomes)."""
        return self._covariances(self.domain, self.cluster, self.totals)

    def between_outcomes(self, has_estimate: Mask) -> Array:
        """The pooled correlation matrix. A pair rests on the domains that have both."""
        covariances = self.of_outcomes * self.weight[:, None, None] ** 2
        variances = covariances.diagonal(axis1=1, axis2=2)
        own = variances.T @ has_estimate
        matrix = _ratio(covariances.sum(0), np.sqrt(own * own.T))
        np.fill_diagonal(matrix, 1)
        # Categories have a singular matrix, which stays so.
        return np.eye(len(matrix)) + _attainable(matrix, -1e-9) * (matrix - np.eye(len(matrix)))

    def at_lag(self, later: IntArray) -> tuple[Array, Array]:
        """The covariances of each domain that has a ``later`` one (else -1) with that one.

        Those are (pairs, outcomes, 2, 2). Beside them come the products of the returning clusters'
        weighted totals, as (clusters, outcomes).
        """
        earlier = np.flatnonzero(later >= 0)
        pair = np.full((2, len(later)), -1)
        pair[0, earlier] = pair[1, later[earlier]] = np.arange(len(earlier))
        side, row = np.nonzero(pair[:, self.domain] >= 0)
        cell, group, cluster = cross(pair[side, self.domain[row]], self.cluster[row])
        both = np.zeros((self.totals.shape[1], len(group), 2))
        both[:, cell, side] = self.totals[row].T
        weights = np.column_stack([self.weight[earlier], self.weight[later[earlier]]])
        covariances = np.stack([self._covariances(group, cluster, x) for x in both], axis=1)
        return covariances, (both * weights[group]).prod(2).T

    def over_time(self, series: IntArray, step: IntArray) -> tuple[Array, bool]:
        """The pooled correlations from lag 1 on, and whether they are beyond doubt.

        ``series`` and ``step`` are each domain's. Several outcomes have their average.
        """
        returning = cross(series[self.domain], self.cluster)[0]
        first, last = np.full(returning.max() + 1, step.max()), np.zeros(returning.max() + 1, int)
        np.minimum.at(first, returning, step[self.domain])
        np.maximum.at(last, returning, step[self.domain])
        lags, is_clear = np.zeros(min((last - first).max(), _MOST_LAGS)), False
        key = series.astype(np.int64) * (step.max() + len(lags) + 1) + step
        for lag in range(1, len(lags) + 1):
            _, after, before = np.intersect1d(key, key + lag, return_indices=True)
            if not len(before):
                continue
            later = np.full(len(key), -1)
            later[before] = after
            covariances, products = self.at_lag(later)
            weights = np.column_stack([self.weight, self.weight[later]])[later >= 0]
            pooled = np.einsum("pkab,pa,pb->kab", covariances, weights, weights)
            scale = np.sqrt(pooled[:, 0, 0] * pooled[:, 1, 1])
            found = _ratio(pooled[:, 0, 1], scale)
            scores = _ratio(pooled[:, 0, 1], np.linalg.norm(products, axis=0))
            is_clear |= bool(np.any((scores > _LEAST_SCORE) & (found > _LEAST_CORRELATION)))
            lags[lag - 1] = found.sum() / max(np.count_nonzero(scale), 1)
        steps = min(int(step.max()) + 1, _MOST_STEPS)
        matrix = linalg.toeplitz(np.pad([1.0, *lags], (0, steps))[:steps])
        return _attainable(matrix, _LEAST_EIGENVALUE) * lags, is_clear


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(above.shape), where=below > 0)


def _attainable(matrix: Array, least: float) -> float:
    """The factor for the correlations that lifts the smallest eigenvalue to ``least``."""
    smallest = linalg.eigvalsh(matrix)[0]
    return 1.0 if smallest >= least else (1 - max(least, 0)) / (1 - smallest)
