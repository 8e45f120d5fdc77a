"""The priors of a model with independent terms alone, which tie their variances to σ²."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from sae_pymc._types import Array, Tensor
from sae_pymc.errors import InputError, listing, suggestion
from sae_pymc.hierarchy import priors
from sae_pymc.models.mixed_model.design import MixedDesign
from sae_pymc.models.mixed_model.posterior import RatioPosterior, VariancePriors, correlation_name
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.predictor import Effect
from sae_pymc.numerics.scalar_prior import ScalarPrior


def known_ratios(given: Any, effects: Sequence[Effect]) -> Array:
    """The argument ``variance_ratios`` as one value per term; NaN where it gives none."""
    names = [each.variance for each in effects]
    if given is None:
        given = {}
    elif not isinstance(given, Mapping | pd.Series):
        values = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
        if len(values) != len(names):
            raise InputError(
                f"variance_ratios needs a number for each of {listing(names)}, or a dict from "
                "some of those names to numbers."
            )
        given = dict(zip(names, values, strict=True))
    for name, ratio in given.items():
        if name not in names:
            raise InputError(
                f"variance_ratios has no place for '{name}'. {suggestion(name, names)}"
            )
        if isinstance(ratio, bool) or not isinstance(ratio, Real) or not 0 < float(ratio) < np.inf:
            raise InputError(
                f"The ratio of '{name}' to the unit variance must be a positive number, not "
                f"{ratio!r:.60}. For a ratio of zero, leave the term out of the formula."
            )
    return np.array([given.get(name, np.nan) for name in names], dtype=float)


def check_prior(prior: Any, effects: Sequence[Effect], known: Array) -> Any:
    """Check the argument ``prior`` against the terms."""
    names = [name for each in effects for name in (each.variance, correlation_name(each))]
    prior = priors.check_prior(
        prior, ["coefficients", "unit_variance", *names], (priors.GammaPrior,)
    )
    for each, ratio in zip(effects, known, strict=True):
        given = [
            n
            for n in (each.variance, correlation_name(each))
            if priors.chosen(prior, n) is not None
        ]
        if given and not np.isnan(ratio):
            raise InputError(
                f"variance_ratios fixes '{each.variance}', so '{given[0]}' takes no prior."
            )
        if len(given) > 1:
            raise InputError(f"Give a prior to '{given[0]}' or to '{given[1]}', not to both.")
    return prior


@dataclass(frozen=True, eq=False)
class RatioPriors:
    """The unit variance and the terms' variances, under a checked ``prior``.

    ``known`` and ``freedom`` hold each term's known ratio and its degrees of freedom.
    """

    design: MixedDesign
    prior: Any
    known: Array
    freedom: Array

    @property
    def gamma(self) -> tuple[Array, Array]:
        """`GammaPrior`'s a and g for each variance, the unit's first; zero where it has no say."""
        values = np.zeros((2, 1 + len(self.known)))
        if isinstance(self.prior, priors.GammaPrior):
            names = np.array(["unit_variance", *(each.variance for each in self.design.effects)])
            unknown = np.append(True, np.isnan(self.known))
            values[:, unknown] = priors.gamma_values(self.prior, names[unknown].tolist())
        return values[0], values[1]

    def through_correlation(self, index: int) -> bool:
        """Whether a term's prior is one on its intraclass correlation."""
        own = priors.chosen(self.prior, self.design.effects[index].variance)
        gamma = isinstance(self.prior, priors.GammaPrior)
        return bool(np.isnan(self.known[index])) and own is None and not gamma

    def build(self) -> tuple[Tensor, list[Tensor]]:
        """Add the variances to the open model."""
        design, (a, g) = self.design, self.gamma
        unit_start, starts = design.rough_variances

        def variance(name: str, index: int, start: float) -> Tensor:
            return priors.positive(
                self.prior,
                name,
                lambda name: priors.gamma_variance(name, a[index], g[index], start),
            )

        unit, variances = variance("unit_variance", 0, unit_start), []
        for index, (each, leverage) in enumerate(zip(design.effects, design.leverage, strict=True)):
            if self.through_correlation(index):
                share = priors.positive(self.prior, correlation_name(each), pm.Uniform, upper=1)
                own = pm.Deterministic(each.variance, unit * share / (1 - share) / leverage)
            else:
                if np.isnan(self.known[index]):
                    own = variance(each.variance, index + 1, starts[index])
                else:
                    own = pm.Deterministic(each.variance, unit * self.known[index])
                pm.Deterministic(correlation_name(each), own / (own + unit / leverage))
            variances.append(own)
        return unit, variances

    def posterior(self, model: GaussianField) -> RatioPosterior | None:
        """None if only NUTS covers the priors."""
        effects = self.design.effects
        shares = [correlation_name(each) for each in effects]
        given = priors.array_priors(self.prior, self.design.design.shape[1], shares)
        if given is None:
            return None
        names = ["unit_variance", *(each.variance for each in effects)]
        variances = {
            i: given.scalars[name] for i, name in enumerate(names) if name in given.scalars
        }
        correlations = {
            index + 1: given.scalars.get(name, ScalarPrior())
            for index, name in enumerate(shares)
            if self.through_correlation(index)
        }
        own = VariancePriors(self.known, *self.gamma, correlations, variances)
        # A `GammaPrior` can leave a variance without a posterior mean.
        heavy = (self.freedom + self.gamma[1][1:] <= 2) & np.isnan(self.known)
        heavy &= isinstance(self.prior, priors.GammaPrior)
        return RatioPosterior(model, self.design, own, heavy)

    @property
    def parameters(self) -> tuple[str, ...]:
        effects, unknown = self.design.effects, np.flatnonzero(np.isnan(self.known))
        shares = [correlation_name(effects[index]) for index in unknown]
        return ("coefficients", "unit_variance", *(each.variance for each in effects), *shares)

    def in_words(self) -> dict[str, str]:
        (a, g), gamma = self.gamma, isinstance(self.prior, priors.GammaPrior)
        words = {"coefficients": "flat", "unit_variance": "proportional to its inverse"}
        if gamma:
            words["unit_variance"] = priors.gamma_in_words(a[0], g[0])
        for index, each in enumerate(self.design.effects):
            if self.through_correlation(index):
                words[correlation_name(each)] = "uniform on (0, 1)"
            elif not np.isnan(self.known[index]):
                words[each.variance] = f"known to be {self.known[index]:g} times the unit variance"
            elif gamma:
                words[each.variance] = priors.gamma_in_words(a[index + 1], g[index + 1])
        return priors.in_words(self.prior, words)
