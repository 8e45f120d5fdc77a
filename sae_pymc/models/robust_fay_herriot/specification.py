"""The robust Fay-Herriot models: their routes, table and description."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm

from sae_pymc._types import Array, Mask, Samples
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.description import Description
from sae_pymc.inputs.error_checks import extreme_units
from sae_pymc.models.fay_herriot.area_level import AreaLevel
from sae_pymc.models.robust_fay_herriot import step
from sae_pymc.models.robust_fay_herriot.effects import EffectsModel, Mixture, SpikeSlab, StudentT
from sae_pymc.models.robust_fay_herriot.free_variables import RobustLatentMean, SpikeSlabScores
from sae_pymc.models.robust_fay_herriot.given_figures import RobustGivenFigures
from sae_pymc.models.robust_fay_herriot.likelihood import RobustLikelihood
from sae_pymc.models.robust_fay_herriot.normal_mixtures import values_per_area
from sae_pymc.models.robust_fay_herriot.posterior import (
    RobustPosterior,
    affordable,
    effect_parameters,
    label_columns,
)
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.latent.residuals import posterior_means
from sae_pymc.numerics.likelihood import some_draws
from sae_pymc.numerics.run import Route
from sae_pymc.numerics.scales import TRANSFORMS

_MOST_COLLAPSED_TERMS = 6
"""With more coefficients, drawing them given the labels beats proposing them blind."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustFayHerriot(AreaLevel):
    effects: EffectsModel

    @cached_property
    def basis(self) -> Basis:
        return self.effects.rough.basis

    @property
    def fixed_freedom(self) -> float:
        return getattr(self.effects, "fixed_freedom", None) or 0.0

    def build(self, model: pm.Model) -> None:
        self.effects.build(self)
        departs = isinstance(self.prior, dict) or self.is_conditioned or self.data.exact.any()
        if isinstance(self.effects, Mixture) and not departs:
            step.offer(model)

    def collapsed(self) -> RobustPosterior | None:
        """The unbenchmarked posterior as arrays, if they cover the prior."""
        given = priors.array_priors(self.prior, len(self.data.terms), ["outlier_share"])
        if given is None or (effects := self.effects.arrays(self.prior, given.scalars)) is None:
            return None
        noise = self.data.sampling_variance
        from sae_pymc.models.robust_fay_herriot.sampling.two_normals import (
            TwoNormalsPosterior,  # loads Numba
        )

        kind = RobustPosterior if isinstance(self.effects, StudentT) else TwoNormalsPosterior
        return kind(self.rows, noise, self.basis, effects, given.coefficients)

    def routes_on_model_scale(self) -> dict[str, Route]:
        if (posterior := self.collapsed()) is None:
            return {}
        route: Route = posterior.metropolis
        if self.linear_constraint is not None or posterior.terms > _MOST_COLLAPSED_TERMS:
            from sae_pymc.models.robust_fay_herriot.sampling.label_chain import (
                LabelChain,  # loads Numba
            )

            gaussian = self.gaussian(posterior.coefficient_prior)
            route = LabelChain(posterior, gaussian, self.data.sampling_variance)
        return {"gibbs": route}

    def warnings(self) -> tuple[str, ...]:
        return (*super().warnings(), *extreme_units(self.areas, self.data.design))

    def likelihood(self) -> RobustLikelihood:
        data, rows = self.data, np.flatnonzero(self.data.sampled)
        return RobustLikelihood(
            self.areas.direct[rows], rows, data.design[rows], data.sampling_variance[rows],
            data.transform, self.fixed_freedom, offset=data.sampled_offset,
        )  # fmt: skip

    def likelihood_given(self, figures: Constraint) -> RobustGivenFigures:
        plain = self.likelihood()
        return RobustGivenFigures(plain.observed, plain.area, plain, figures, self.data.design)

    def free_variables(self) -> RobustLatentMean:
        data = self.data
        kind = SpikeSlabScores if isinstance(self.effects, SpikeSlab) else RobustLatentMean
        return kind(
            data.design, data.response, data.sampling_variance, data.transform, self.constraint,
            self.fixed_freedom,
        )  # fmt: skip

    def regression(self, posterior: Samples) -> Array:
        """All of θ but the long-tailed effect, as (draws, areas)."""
        return posterior["coefficients"] @ self.data.design.T

    def effect_and_noise(self, posterior: Samples) -> tuple[Array, Array]:
        """Draws of what the labels are judged by, and its variance around each effect."""
        data, regression = self.data, self.regression(posterior)
        if not self.is_conditioned:
            return data.response - regression, data.sampling_variance
        # A benchmark speaks of the labels through the area means. The sliver of variance tells an
        # effect from rounding where the model has a spike.
        size = np.abs(data.design) @ np.abs(posterior["coefficients"]).max(axis=0)
        means = TRANSFORMS[data.transform].forward(posterior["area_mean"])
        return means - regression, 1e-22 * size**2 + 1e-200

    def columns(self, posterior: Samples) -> dict[str, Array]:
        width = len(self.areas) * values_per_area("area_scale" in posterior)
        some = some_draws(posterior, affordable(len(posterior["area_mean"]), width))
        parameters = effect_parameters(some, slice(None), self.fixed_freedom)
        effect, noise = self.effect_and_noise(some)
        columns = label_columns(parameters, effect, noise, self.data.sampling_variance)
        loose = self._without_variance()
        if not loose.any():
            return columns
        return columns | {
            "estimate": self._centres(posterior),
            "sd": np.where(loose, np.inf, np.nan),
        }

    def _centres(self, posterior: Samples) -> Array:
        """Posterior means, or a centre where long tails leave none and one draw would move it."""
        means, loose = posterior["area_mean"], self._without_variance()
        centres = means.mean(axis=0)
        if self.constraint is not None:
            # A figure thins the tails enough for a mean, and only means add up to the figure.
            loose = loose & (self.constraint.weights == 0)
        if self.data.transform == "log":
            centres[loose] = np.median(means[:, loose], axis=0)
        else:
            centres[loose] = self.regression(posterior_means(posterior))[0, loose]
        return centres

    def _lacks_variance(self) -> str:
        if self.data.transform == "log" and self.effects.is_long_tailed(self.prior):
            return "the exponential of a long-tailed effect has no moments"
        return self.effects.lacks_variance(self.prior)

    def _without_variance(self) -> Mask:
        loose = self.unsupported()
        return loose & bool(loose.any() and self._lacks_variance())

    def describe(self) -> Description:
        effects, notes = self.effects, list(self.notes())
        if count := self._without_variance().sum():
            median = " and the estimate is the median" if self.data.transform == "log" else ""
            notes.append(
                f"The prediction for {count} unsampled area{'s' if count > 1 else ''} has no "
                f"finite variance, because {self._lacks_variance()}. There the sd is "
                f"infinite{median}. Intervals hold, also for regions that include such an area."
            )
        notes += effects.notes(self)
        defaults = {"coefficients": "flat"} | effects.default_priors()
        return Description(
            title=effects.title,
            response=self.data.formula.response,
            formula=self.data.formula.text,
            summary=(
                "Each direct estimate is its area's true mean plus normal sampling error of known "
                f"variance. {effects.assumption}"
            ),
            citation=effects.citation,
            priors=effects.qualified(self.prior, priors.in_words(self.prior, defaults)),
            parameters=tuple(defaults),
            notes=tuple(notes),
        )
