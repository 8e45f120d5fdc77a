"""Long-tailed effects beside other terms: a `GaussianField`, given each domain's label."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, IntArray
from sae_pymc.models.fay_herriot.with_terms.data import LEAST_VARIANCE
from sae_pymc.models.robust_fay_herriot.normal_mixtures import (
    EFFECT,
    NO_SAMPLE,
    RobustEffects,
    SpikeSlabEffects,
)
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.parameters import Parameters
from sae_pymc.numerics.sparse.system import Conditional, LinearMap


@dataclass(frozen=True, eq=False)
class RobustField:
    """The model as arrays.

    Attributes
    ----------
    model, free
        The field given any benchmark, and without it. Its last effect is the long-tailed one.
    parameters, start
        Those of the other terms.
    response, errors
        Of the ``sampled`` domains.
    """

    model: GaussianField
    free: GaussianField
    parameters: Parameters
    start: Array
    effects: RobustEffects
    sampled: IntArray
    response: Array
    errors: Errors

    @property
    def has_spike(self) -> bool:
        return isinstance(self.effects, SpikeSlabEffects)

    @property
    def least_variance(self) -> float:
        """What a spike has, since the equations need a precision."""
        return LEAST_VARIANCE * self.effects.typical

    def named(self, mixing: Array) -> dict[str, Array]:
        """The effects' parameters at some coordinates of their `RobustEffects.shear`."""
        return self.effects.parameters(mixing @ self.effects.shear)

    def log_prior(self, mixing: Array) -> Array:
        return self.effects.log_prior(mixing @ self.effects.shear, self.named(mixing))

    def values(self, points: Array, mixing: Array, labels: Array) -> Array:
        """Those of the field: the terms' parameters, and then each domain's variance."""
        variances = np.maximum(
            self.effects.variances(self.named(mixing), labels), self.least_variance
        )
        return np.hstack([self.parameters.values(points[:, : self.parameters.width]), variances])

    @cached_property
    def _split(self) -> tuple[float, Errors, sparse.csr_array]:
        """An independent share of each error, the rest, and that share's regression on all."""
        errors, sd = self.errors, sparse.diags_array(np.sqrt(self.errors.variance))
        precision = errors.whitening.T @ errors.whitening
        share = 0.99 / abs(sd @ precision @ sd).sum(1).max()  # below the smallest eigenvalue
        rest = (errors.correlation - share * sparse.eye_array(len(self.sampled))) / (1 - share)
        rest = Errors((1 - share) * errors.variance, sparse.csr_array(rest))
        return share, rest, sparse.csr_array(share * sd @ sd @ precision)

    @cached_property
    def noise(self) -> Array:
        """The variance of each domain's `residuals` around its effect."""
        noise = np.full(len(self.model.offset), NO_SAMPLE)
        share = 1.0 if self.errors.correlation is None else self._split[0]
        noise[self.sampled] = share * self.errors.variance
        return noise

    def residuals(self, drawn: dict[str, Array], rng: np.random.Generator) -> Array:
        """Each effect plus its error, or plus a draw of a correlated error's independent part.

        Either way the domains are independent given all else.
        """
        error = self.response - drawn["area_mean"][:, self.sampled]
        if self.errors.correlation is not None:
            _, rest, regression = self._split
            own = np.sqrt(self.noise[self.sampled]) * rng.standard_normal(error.shape)
            error = own + (error - own - rest.draw(len(error), rng)) @ regression.T
        residuals = np.zeros(drawn[EFFECT].shape)
        residuals[:, self.sampled] = drawn[EFFECT][:, self.sampled] + error
        return residuals

    @cached_property
    def _of_effects(self) -> LinearMap:
        field = self.model.field
        return self.model.system.variance_map(
            sparse.eye_array(field.size, format="csr")[field.slices[-1]]
        )

    def given_other_labels(self, given: Conditional, variances: Array) -> tuple[Array, Array]:
        """What all the data say of each effect, as a residual and its noise: less its own prior."""
        mean, variance = (
            given.mean()[:, self.model.field.slices[-1]],
            given.factor.variances(self._of_effects),
        )
        precision = np.maximum(1 / variance - 1 / variances, 1e-6 / self.effects.typical)
        return mean / variance / precision, 1 / precision
