"""The three choices of ``effects``: each one's priors, conditions and words."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy import special

from sae_pymc._types import Array, Tensor
from sae_pymc.errors import InputError, listing
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.precision import double_precision
from sae_pymc.inputs.area_level import AreaLevelData
from sae_pymc.models.fay_herriot.area_level import AreaLevel
from sae_pymc.models.robust_fay_herriot import hierarchy
from sae_pymc.models.robust_fay_herriot.normal_mixtures import (
    LogPrior,
    MixtureEffects,
    RobustEffects,
    SpikeSlabEffects,
    StudentEffects,
)
from sae_pymc.models.robust_fay_herriot.posterior import RoughFit

# Up to a constant, with the parameters of `priors.family`.
_LOG_SURVIVALS: dict[str, Callable[..., Array]] = {
    "exponential": lambda x, scale: -x / scale,
    "gamma": lambda x, shape, scale: np.log(special.gammaincc(shape, x / scale)),
    "halfcauchy": lambda x, *rest: np.log(np.arctan(rest[-1] / x)),
    "halfnormal": lambda x, _, scale: special.log_ndtr(-x / scale),
    "invgamma": lambda x, shape, scale: np.log(special.gammainc(shape, scale / x)),
    "lognormal": lambda x, mu, sigma: special.log_ndtr((mu - np.log(x)) / sigma),
}


@dataclass(frozen=True, eq=False)
class EffectsModel(ABC):
    """A distribution of the area effects. ``prior`` is the user's dict, or None."""

    title: ClassVar[str]
    assumption: ClassVar[str]
    citation: ClassVar[str]

    data: AreaLevelData
    rough: RoughFit

    @abstractmethod
    def default_priors(self) -> dict[str, str]:
        """The free parameters, and their priors in words."""

    @abstractmethod
    def check(self, prior: Any) -> None:
        """Refuse data for which the posterior is improper."""

    @abstractmethod
    def build(self, model: AreaLevel) -> None:
        """Add the parameters and the areas to the open model."""

    @abstractmethod
    def arrays(self, prior: Any, given: Mapping[str, Any]) -> RobustEffects | None:
        """The collapsed form, given the user's log priors; None if it does not cover them."""

    @abstractmethod
    def lacks_variance(self, prior: Any) -> str:
        """Why a new area's effect has no posterior variance; empty if it has one."""

    def beside_terms(self, scale: float) -> dict[str, Tensor]:
        """The default priors beside terms whose standard deviations have this half-normal scale.

        Terms may leave the ordinary effects no variance. The paper's prior then lets the outlying
        ones vanish too, and a label would mean nothing.
        """
        square = self.rough.typical + np.median(self.data.sampling_variance[self.data.sampled])
        with double_precision():
            every = {
                "area_variance": pm.Gamma.dist(0.5, np.float64(0.5 / scale**2)),
                "outlier_variance": pm.LogNormal.dist(np.log(4 * square), 1),
                "outlier_share": pm.Beta.dist(1, 9),
            }
        return {name: dist for name, dist in every.items() if name in self.default_priors()}

    def qualified(self, prior: Any, words: dict[str, str]) -> dict[str, str]:
        """The priors in words, with what this distribution adds to them."""
        return words

    def notes(self, model: AreaLevel) -> list[str]:
        """What a reader of the results must know."""
        return []

    def is_long_tailed(self, prior: Any) -> bool:
        """Whether the exponential of a new area's effect is known to have no variance."""
        dist = priors.chosen(prior, "outlier_variance")
        if dist is None:
            return True
        name, parameters = priors.family(dist)
        if name in ("exponential", "gamma"):
            return bool(parameters[-1] >= 0.5)  # E exp(2 v) = E exp(2 A₂)
        return name in ("halfcauchy", "invgamma", "lognormal")

    def _refuse_ties(self, prior: Any, name: str) -> None:
        """Exact areas that a regression fits perfectly would pull the effects' spread to zero."""
        data = self.data
        if priors.chosen(prior, name) is not None:
            return
        values, counts = np.unique(data.response[data.exact], return_counts=True)
        for value in values[counts > 1]:
            tied = data.exact & (data.response == value)
            if tied.sum() > np.linalg.matrix_rank(data.design[tied]):
                raise InputError(
                    f"The areas {listing(data.areas.labels[tied])} are declared exact and have the "
                    "same value, so the model would fit them alone and call all others outliers. "
                    f"Use sae.smooth_variances, or give '{name}' a prior that keeps it from zero."
                )


def _has_no_mean(dist: Tensor) -> bool:
    """Whether a user's prior is known to lack a mean."""
    name, parameters = priors.family(dist)
    return name == "halfcauchy" or (name == "invgamma" and bool(parameters[0] <= 1))


def _beta(a: float, b: float) -> LogPrior:
    return lambda x: special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x)


@dataclass(frozen=True, eq=False)
class Mixture(EffectsModel):
    """Equations 2.1 and 2.2 of Chakraborty et al., the prior factored as p(A₁) p(A₂ | A₁)."""

    title = "Fay-Herriot with a mixture of effects"
    assumption = (
        "Most true means scatter normally around a regression on the covariates, and a share of "
        "outlying ones scatter more widely."
    )
    citation = "Chakraborty, Datta and Mandal (2016)"

    alpha1: float
    alpha2: float
    share: tuple[float, float]

    @property
    def power(self) -> float:
        """Of A₁ in the prior, once A₂ is integrated out."""
        return 1 - self.alpha1 - self.alpha2

    def default_priors(self) -> dict[str, str]:
        return {
            "area_variance": f"proportional to its power {self.power:.4g}",
            "outlier_variance": f"Pareto with shape {self.alpha2 - 1:.4g}",
            "outlier_share": "uniform"
            if self.share == (1, 1)
            else "Beta({:g}, {:g})".format(*self.share),
        }

    def check(self, prior: Any) -> None:
        self._refuse_ties(prior, "area_variance")
        terms, areas = len(self.data.terms), self.data.sampled.sum()
        bound = round(terms + 2 * (1 + self.power), 12)
        if areas <= bound and priors.chosen(prior, "area_variance") is None:
            raise InputError(
                "The posterior is known to be proper only with more than r + 2 (2 - alpha1 - "
                f"alpha2) = {bound:g} sampled areas for r = {terms} coefficients (Theorem 2.1 of "
                f"Chakraborty et al. 2016), and there are {areas}. Use fewer covariates or larger "
                "alphas."
            )

    def build(self, model: AreaLevel) -> None:
        hierarchy.mixture(model, self.rough.typical, self.power, self.alpha2, self.share)

    def arrays(self, prior: Any, given: Mapping[str, Any]) -> RobustEffects | None:
        defaults: dict[str, LogPrior] = {
            "area_variance": lambda x: self.power * np.log(x),
            "outlier_variance": lambda x: -self.alpha2 * np.log(x),
            "outlier_share": _beta(*self.share),
        }
        dist = priors.chosen(prior, "outlier_variance")
        name, parameters = ("", []) if dist is None else priors.family(dist)
        if name and name not in _LOG_SURVIVALS:
            return None

        def log_survival(x: Array) -> Array:
            return _LOG_SURVIVALS[name](x, *parameters) if name else (1 - self.alpha2) * np.log(x)

        return MixtureEffects(
            typical=self.rough.typical,
            extreme=self.rough.extreme,
            log_priors=defaults | dict(given),
            log_survival=log_survival,
        )

    def _wide_has_no_mean(self, prior: Any) -> bool:
        # No data rule out that the wide component is empty, so its prior tail always remains.
        dist = priors.chosen(prior, "outlier_variance")
        return self.alpha2 <= 2 if dist is None else _has_no_mean(dist)

    def lacks_variance(self, prior: Any) -> str:
        if self._wide_has_no_mean(prior):
            return "the prior of outlier_variance has too long a tail"
        few = self.data.spare_areas <= 2 * (2 + self.power)
        flat = priors.chosen(prior, "area_variance") is None
        return "there are too few sampled areas" if few and flat else ""

    def qualified(self, prior: Any, words: dict[str, str]) -> dict[str, str]:
        return words | {"outlier_variance": words["outlier_variance"] + ", above area_variance"}

    def notes(self, model: AreaLevel) -> list[str]:
        note = (
            "Unless several areas are clear outliers, the mean and sd of outlier_variance are "
            "unstable: read its quantiles."
        )
        return [note] * self._wide_has_no_mean(model.prior)


@dataclass(frozen=True, eq=False)
class StudentT(EffectsModel):
    """Effects σ t(ν), as in Xie et al. (2007), or in Bell and Huang (2006) if ν is fixed."""

    title = "Fay-Herriot with Student's t effects"
    assumption = (
        "The true means scatter around a regression on the covariates as Student's t, whose long "
        "tails allow for outliers."
    )
    citation = (
        "Bell and Huang (2006) and Xie et al. (2007), as described in Chakraborty et al. (2016)"
    )

    fixed_freedom: float | None

    def default_priors(self) -> dict[str, str]:
        freedom = {} if self.fixed_freedom else {"degrees_of_freedom": "Gamma(2, 0.1)"}
        return {"area_scale": "flat"} | freedom

    def check(self, prior: Any) -> None:
        self._refuse_ties(prior, "area_scale")
        if self.data.spare_areas < 2 and priors.chosen(prior, "area_scale") is None:
            terms = len(self.data.terms)
            raise InputError(
                f"With {terms} coefficients and a flat prior on the scale, the posterior is proper "
                f"only with {terms + 2} sampled areas or more. Use fewer covariates, or give "
                "'area_scale' a prior."
            )

    def build(self, model: AreaLevel) -> None:
        hierarchy.student_t(model, np.sqrt(self.rough.typical), self.fixed_freedom)

    def arrays(self, prior: Any, given: Mapping[str, Any]) -> RobustEffects:
        return StudentEffects(
            typical=self.rough.typical,
            extreme=self.rough.extreme,
            log_priors={"degrees_of_freedom": lambda x: np.log(x) - 0.1 * x} | dict(given),
            fixed_freedom=self.fixed_freedom,
        )

    def lacks_variance(self, prior: Any) -> str:
        dist = priors.chosen(prior, "degrees_of_freedom")
        lowest = self.fixed_freedom or (0 if dist is None else _lower_end(dist))
        if lowest <= 2:
            certain = "" if self.fixed_freedom else " for certain"
            return f"the degrees of freedom are not above 2{certain}"
        few = priors.chosen(prior, "area_scale") is None and self.data.spare_areas <= 3
        return "there are too few sampled areas" if few else ""

    def qualified(self, prior: Any, words: dict[str, str]) -> dict[str, str]:
        fixed = self.fixed_freedom
        return words | ({"degrees_of_freedom": f"fixed at {fixed:g}"} if fixed else {})


def _lower_end(dist: Tensor) -> float:
    with pm.Model(model=None) as model:
        variable = priors.register(dist, "degrees_of_freedom")
    transform = model.rvs_to_transforms[variable]
    return float(transform.backward(-600.0, *variable.owner.inputs).eval(mode="FAST_COMPILE"))


@dataclass(frozen=True, eq=False)
class SpikeSlab(EffectsModel):
    """The mixture with A₁ = 0. The slab may be empty, so its variance needs a proper prior."""

    title = "Fay-Herriot with spike-and-slab effects"
    assumption = (
        "Some true means lie exactly on a regression on the covariates, and a share of outlying "
        "ones scatter normally around it."
    )
    citation = "Datta and Mandal (2015), as described in Chakraborty et al. (2016)"

    @property
    def scale(self) -> float:
        """Makes the inverse gamma prior's mean the average sampling variance."""
        return 2 * float(self.data.sampling_variance[self.data.sampled].mean())

    def default_priors(self) -> dict[str, str]:
        slab = f"InverseGamma(3, {self.scale:.3g}), whose mean is the average sampling variance"
        return {"outlier_variance": slab, "outlier_share": "uniform"}

    def check(self, prior: Any) -> None:
        if self.data.exact.any():
            raise InputError(
                "effects='spike_slab' cannot take the exact areas "
                f"{listing(self.data.areas.labels[self.data.exact])}: one without an effect would "
                "fix the regression. Use effects='mixture', or sae.smooth_variances."
            )

    def build(self, model: AreaLevel) -> None:
        hierarchy.spike_slab(model, self.scale)

    def arrays(self, prior: Any, given: Mapping[str, Any]) -> RobustEffects:
        scale = self.scale
        return SpikeSlabEffects(
            typical=self.rough.typical,
            extreme=self.rough.extreme,
            log_priors={"outlier_variance": lambda x: -4 * np.log(x) - scale / x} | dict(given),
        )

    def lacks_variance(self, prior: Any) -> str:
        dist = priors.chosen(prior, "outlier_variance")
        heavy = dist is not None and _has_no_mean(dist)
        return "the prior of outlier_variance has too long a tail" if heavy else ""

    def notes(self, model: AreaLevel) -> list[str]:
        constraint = model.linear_constraint
        exact = constraint is not None and not constraint.se.all()
        return ["To meet an exact figure, at least one area of its region has an effect."] * exact
