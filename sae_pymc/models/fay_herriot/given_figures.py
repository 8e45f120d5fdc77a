"""The Fay-Herriot likelihood, given outside figures."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.fay_herriot.likelihood import area_variance
from sae_pymc.numerics.given_figures import (
    AreaMoments,
    GivenFigures,
    NormalAreasGivenFigures,
    NormalGivenFigures,
)
from sae_pymc.numerics.likelihood import normal_log_density, some_draws
from sae_pymc.numerics.scales import Transform

_NODES = 129
_REACH = 8.0
"""The nodes cover so many standard deviations of the area effect."""


@dataclass(frozen=True, eq=False)
class AreaLevelGivenFigures(NormalAreasGivenFigures):
    """``design`` has a row for every area, sampled or not. The figures are on the model's scale."""

    design: Array

    @cached_property
    def _every_area(self) -> tuple[Array, Array]:
        """The direct estimates and their variances, which are infinite without a sample."""
        direct, variance = np.zeros(len(self.design)), np.full(len(self.design), np.inf)
        model = self.unbenchmarked
        direct[self.area], variance[self.area] = model.response(), model.sampling_variance
        return direct, variance

    def effect_variance(self, posterior: Samples, areas: IntArray) -> Array:
        return area_variance(posterior)[:, None]

    def area_moments(self, posterior: Samples, areas: IntArray) -> AreaMoments:
        direct, sampling_variance = (values[areas] for values in self._every_area)
        regression = posterior["coefficients"] @ self.design[areas].T
        variance = np.broadcast_to(self.effect_variance(posterior, areas), regression.shape)
        direct_weight = variance / (variance + sampling_variance)
        mean = regression + direct_weight * (direct - regression)
        return AreaMoments(
            mean, variance * (1 - direct_weight), regression, variance, direct_weight
        )


@dataclass(frozen=True, eq=False)
class FayHerriotGivenFigures(AreaLevelGivenFigures, NormalGivenFigures):
    kind = "fay_herriot_given_figures"

    @property
    def scale(self) -> Transform:
        return self.unbenchmarked.scale


@dataclass(frozen=True, eq=False)
class MixtureGivenFigures(GivenFigures):
    """Direct estimates that are each a mixture of normals on the model's scale."""

    @abstractmethod
    def mixture(self, posterior: Samples, rows: slice) -> tuple[Array, Array, Array]:
        """Each component's log probability, and the error and variance of prediction given it.

        They broadcast to (components, draws, rows). ``posterior`` has been `prepared`.
        """

    @abstractmethod
    def values_per_area(self, posterior: Samples) -> int:
        """Roughly how many numbers that takes, for cutting the work into blocks."""

    def _each(
        self, posterior: Samples, rows: slice, of: Callable[[Array, Array, Array], Array]
    ) -> Array:
        posterior = self.prepared(posterior)

        def block(at: slice) -> Array:
            return of(*self.mixture(some_draws(posterior, at), rows))

        width = len(self.area[rows]) * self.values_per_area(posterior)
        return np.concatenate(map_blocks(block, len(posterior["area_mean"]), width))

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        def summed(log_weights: Array, error: Array, variance: Array) -> Array:
            return special.logsumexp(log_weights + normal_log_density(error, variance), axis=0)

        return self._each(posterior, rows, summed) + self.unbenchmarked.log_jacobian(rows)

    def standardized(self, posterior: Samples, rows: slice) -> Array:
        def normal_score(log_weights: Array, error: Array, variance: Array) -> Array:
            scores = error / np.sqrt(variance)
            # Working in the nearer tail keeps the digits of a far outlier.
            side = np.where(np.sum(np.exp(log_weights) * special.ndtr(scores), 0) > 0.5, -1, 1)
            tail = special.logsumexp(log_weights + special.log_ndtr(side * scores), axis=0)
            return side * special.ndtri_exp(tail)

        return self._each(posterior, rows, normal_score)

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        log_weights, error, variance = self.mixture(self.prepared(posterior), slice(None))
        label = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=0)[None]
        error, variance = (
            np.take_along_axis(np.broadcast_to(values, log_weights.shape), label, axis=0)[0]
            for values in (error, variance)
        )
        scale, noise = self.unbenchmarked.scale, rng.standard_normal(error.shape)
        return scale.backward(scale.forward(self.observed) - error + np.sqrt(variance) * noise)


@dataclass(frozen=True, eq=False)
class TransformedGivenFigures(MixtureGivenFigures):
    """Uncertain figures on the data's scale, which are not linear in θ.

    The other areas' means count as parameters. The area's own θ is integrated out by the trapezoid
    rule, on nodes that are dense around its drawn value and thin out towards the prior's tails.
    """

    kind = "fay_herriot_transformed_given_figures"

    def values_per_area(self, posterior: Samples) -> int:
        return _NODES

    def prepared(self, posterior: Samples) -> Samples:
        if "figure_gap" in posterior:
            return posterior
        gap = self.constraint.figure - self.constraint.mean(posterior["area_mean"])
        return {**posterior, "figure_gap": gap}

    def mixture(self, posterior: Samples, rows: slice) -> tuple[Array, Array, Array]:
        model, constraint, areas = self.unbenchmarked, self.constraint, self.area[rows]
        region, weight = constraint.region[areas], constraint.weights[areas]
        theta, mean = posterior["latent_mean"][:, areas], posterior["area_mean"][:, areas]
        regression = posterior["coefficients"] @ model.design[rows].T
        variance, se = area_variance(posterior)[:, None], constraint.se[region]
        with np.errstate(divide="ignore"):
            of_figure = (weight / model.scale.slope(mean) / se) ** 2
        posterior_sd = (1 / variance + 1 / model.sampling_variance[rows] + of_figure) ** -0.5
        reach = np.abs(theta - regression) + _REACH * np.sqrt(variance)
        steps = np.linspace(-1, 1, _NODES)[:, None, None] * np.arcsinh(reach / posterior_sd)
        nodes = theta + posterior_sd * np.sinh(steps)

        gap = posterior["figure_gap"][:, region] - weight * (model.scale.backward(nodes) - mean)
        log_weights = np.log(np.cosh(steps)) - 0.5 * (
            (nodes - regression) ** 2 / variance + (gap / se) ** 2
        )
        error = model.residuals(posterior, rows) + regression - nodes
        return special.log_softmax(log_weights, axis=0), error, model.sampling_variance[rows]
