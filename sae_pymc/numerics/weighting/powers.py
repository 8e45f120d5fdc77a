"""The first stage: each unit's likelihood is raised to a power.

A normal likelihood raised to the power p is that of an error with 1/p times the variance, up to a
factor that holds only σ². So the first stage is a mixed model again, times `Powers.log_factor`.

Weights that are constant in clusters would barely reach an area's effect that way, since the
cluster's effect stands between. So each cluster's likelihood, with its own effect integrated out,
has a power λ as well, and its units keep p/λ. That is an effect with 1/λ times the variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.latent.predictor import Effect, Predictor
from sae_pymc.numerics.likelihood import membership

LEAST_PREDICTED_POWER = 0.1
"""A cluster of next to no weight would get an effect of any size, and so would its area. So in a
prediction, its effect has at most the variance that goes with this λ."""


@dataclass(frozen=True, eq=False)
class Powers:
    """Each unit's power and ψ; the name of the clusters' term, or none; each unit's cluster."""

    of_units: Array
    relative_variance: Array
    cluster: str
    level: IntArray

    @classmethod
    def of(cls, of_units: Array, relative_variance: Array, clusters: Effect | None) -> "Powers":
        if clusters is None:
            return cls(of_units, relative_variance, "", np.zeros(len(of_units), np.intp))
        return cls(
            of_units, relative_variance, clusters.name, clusters.matrix.indices.astype(np.intp)
        )

    def scale(self, effect: Effect, least_power: float = 0.0) -> Array:
        """What multiplies each of a term's effects in the equivalent model: 1/√λ for a cluster."""
        scale = np.ones(effect.count)
        if effect.name == self.cluster:
            scale[: len(self.of_clusters)] = np.maximum(self.of_clusters, least_power) ** -0.5
        return scale

    def scaled(self, predictor: Predictor, least_power: float = 0.0) -> Predictor:
        """The same rows in the equivalent model."""
        matrices = [
            each.matrix @ sparse.diags_array(self.scale(each, least_power))
            if each.name == self.cluster
            else each.matrix
            for each in predictor.effects
        ]
        return predictor.for_rows(predictor.design, matrices, predictor.offset)

    @cached_property
    def of_clusters(self) -> Array:
        """λ, such that the powers p/λ add up to the cluster's effective size. 1 if it is empty."""
        total, squares = (np.bincount(self.level, self.of_units**k) for k in (1, 2))
        return np.divide(squares, total, out=np.ones(len(total)), where=total > 0)

    @cached_property
    def information(self) -> Array:
        """What each cluster's units say of its effect, over 1/σ²."""
        return np.bincount(self.level, self.of_units / self.relative_variance) / self.of_clusters

    @property
    def lost_units(self) -> float:
        """The sample's size less its effective size."""
        return len(self.of_units) - float(self.of_units.sum())

    def cluster_terms(self, ratio: Array) -> Array:
        """Each cluster's term of `log_factor`, given (G,) ratios of their variance to σ²."""
        return -0.5 * (self.of_clusters - 1) * np.log1p(ratio[:, None] * self.information)

    def ratio(self, variances: Samples) -> Array:
        return variances[f"{self.cluster}_variance"] / variances["unit_variance"]

    def log_factor(self, variances: Samples) -> Array:
        """The log pseudo-likelihood less that of the equivalent mixed model, up to a constant."""
        factor = 0.5 * self.lost_units * np.log(variances["unit_variance"])
        if self.cluster:
            factor = factor + self.cluster_terms(self.ratio(variances)).sum(1)
        return factor

    def group_factor(self, variances: Samples, group: IntArray) -> Array:
        """Each group's part of `log_factor`, with its constant and without the power of σ²."""
        power = self.of_units
        constant = (1 - power) * np.log(2 * np.pi * self.relative_variance) - np.log(power)
        factor = np.bincount(group, constant) / 2
        if not self.cluster:
            return factor
        # A cluster's term goes only with the whole cluster.
        present = membership(self.level).T @ membership(group) > 0
        whole = present.multiply(present.sum(axis=1)[:, None] == 1).astype(float)
        return factor + self.cluster_terms(self.ratio(variances)) @ whole

    def variance_of_one_unit(
        self, equivalent: Array, unit: Array, variances: Samples, rows: slice
    ) -> Array:
        """That of a left-out unit's error of prediction, from the ``equivalent`` model's.

        That model divides the unit's own variance, and its cluster's, by their powers.
        """
        power, relative = self.of_units[rows], self.relative_variance[rows]
        added = relative * (1 / power - 1)
        if self.cluster:
            level = self.level[rows]
            ratio, of_cluster = self.ratio(variances)[:, None], self.of_clusters[level]
            others = np.maximum(self.information[level] - power / relative / of_cluster, 0)
            added = added + ratio / (1 + ratio * others) * (1 / of_cluster - 1)
        return np.maximum(equivalent - unit * added, unit * relative)
