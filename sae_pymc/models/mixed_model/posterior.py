"""The mixed model's posterior, collapsed to its variances or to their ratios."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sae_pymc._runtime.threads import BLOCK_ELEMENTS
from sae_pymc._types import Array, Mask, Samples
from sae_pymc.errors import InputError
from sae_pymc.models.mixed_model.design import MixedDesign
from sae_pymc.models.mixed_model.weighting import WeightedDesign
from sae_pymc.numerics.collapsed import Collapsed, Moments
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.parameters import Parameter, Parameters
from sae_pymc.numerics.latent.posterior import FieldPosterior
from sae_pymc.numerics.latent.predictor import Effect
from sae_pymc.numerics.run import Draws, Route, Run
from sae_pymc.numerics.scalar_prior import ScalarPrior
from sae_pymc.numerics.sparse.system import Conditional

# A level's variance may be this many times that of its sample mean. The equations lose a digit
# for each power of ten, so nothing is left of them beyond.
LARGEST_RATIO = 1e13
# Independent terms factorise so fast that Python's own work would show in smaller blocks.
_FEWEST_POINTS, _SMALL_FACTOR = 16, 200_000


def correlation_name(effect: Effect) -> str:
    """The variable that holds a term's variance as a share of that variance plus σ²."""
    return "intraclass_correlation" if effect.name == "area" else f"{effect.name}_correlation"


class MixedPosterior(FieldPosterior):
    """A point holds the terms' parameters and then σ², each with a prior of its own."""

    def __init__(
        self, model: GaussianField, design: MixedDesign, parameters: Parameters, start: Array
    ) -> None:
        super().__init__(model, parameters, start)
        self.design = design
        self.powers = design.powers if isinstance(design, WeightedDesign) else None

    def log_density(self, points: Array) -> Array:
        density = super().log_density(points)
        if self.powers is None:
            return density
        variances = self.parameters.named(self.parameters.values(points))
        return density + self.powers.log_factor(variances)

    def points(self, posterior: Samples) -> Array:
        """The points that belong to draws of the parameters."""
        return self.parameters.points(
            np.column_stack([posterior[x] for x in self.parameters.names])
        )

    @cached_property
    def without_variance(self) -> Mask:
        """The areas whose posterior has no finite variance."""
        return np.zeros(len(self.design.size), bool)

    def table_columns(self, integrated: dict[str, Array]) -> dict[str, Array]:
        infinite = np.where(self.without_variance, np.inf, 0)
        return {
            "estimate": integrated["estimate"],
            "sd": integrated["sd"] + infinite,
            "v1": integrated["between"],
            "v2": integrated["within"] + infinite,
        }


@dataclass(frozen=True, eq=False)
class VariancePriors:
    """Priors on the unit variance (index 0) and on each term's variance (1, 2, ...).

    Attributes
    ----------
    known
        Each term's variance over the unit variance; NaN where that is not known.
    a, g
        Each variance v has the factor v^(-g/2) exp(-a / 2v) in the density of its logarithm.
    correlations
        For some terms, the log density of the intraclass correlation instead.
    variances
        For some variances, their own log density instead.
    """

    known: Array
    a: Array
    g: Array
    correlations: Mapping[int, ScalarPrior] = field(default_factory=dict)
    variances: Mapping[int, ScalarPrior] = field(default_factory=dict)


class RatioPosterior(MixedPosterior):
    """Equation 2.11 of Datta and Ghosh (1991), for priors that tie the terms' variances to σ².

    A point holds the logit of each unknown intraclass correlation. The unit variance σ² is
    integrated out if it is conjugate; otherwise its logarithm comes last. ``heavy`` marks the
    terms whose variance has no posterior mean.
    """

    def __init__(
        self, model: GaussianField, design: MixedDesign, priors: VariancePriors, heavy: Mask
    ) -> None:
        self.priors, self._heavy, self._free = priors, heavy, np.flatnonzero(np.isnan(priors.known))
        self._conjugate = model.scales_with_unit_variance and not priors.variances
        unit, variances = design.rough_variances
        start = np.log(variances / unit * design.leverage)[self._free]
        names = [*model.field.parameters, "unit_variance"]
        super().__init__(
            model, design, Parameters([Parameter(name) for name in names]),
            start if self._conjugate else np.append(start, np.log(unit)),
        )  # fmt: skip
        if model.system.pattern.entries < _SMALL_FACTOR:
            self.width = min(self.width, BLOCK_ELEMENTS // _FEWEST_POINTS)
        self._freedom = model.freedom + priors.g.sum()
        self._freedom -= 0 if self.powers is None else self.powers.lost_units
        self._information = np.array([e.information(design.weight).max() for e in design.effects])

    def _ratios(self, points: Array) -> tuple[Array, Array]:
        """Each term's variance over σ², and σ², which is 1 if it is integrated out."""
        ratios = np.tile(self.priors.known, (len(points), 1))
        leverage = self.design.leverage[self._free]
        ratios[:, self._free] = np.exp(points[:, : len(self._free)]) / leverage
        return ratios, np.ones(len(points)) if self._conjugate else np.exp(points[:, -1])

    def _split(self, points: Array) -> tuple[Array, Array]:
        ratios, unit = self._ratios(points)
        return ratios * unit[:, None], unit

    def _squares(self, ratios: Array, given: Conditional, unit: Array | None = None) -> Array:
        """a₀ + Σ aᵢλᵢ + y'Ky."""
        a = self.priors.a
        return a[0] + (a[1:] / ratios).sum(1) + self.model.residual_squares(given, unit)

    def log_density(self, points: Array) -> Array:
        (ratios, unit), given = self._ratios(points), self.model.given(*self._split(points))
        squares = self._squares(ratios, given, unit)
        density = (
            self.model.log_determinants(ratios, given) - np.log(ratios) @ self.priors.g[1:] / 2
        )
        if self._conjugate:
            density -= self._freedom / 2 * np.log(squares)
        else:
            density -= (self._freedom * np.log(unit) + squares / unit) / 2
        for index, prior in self.priors.variances.items():
            variance = unit * ratios[:, index - 1] if index else unit
            density += prior(variance) + np.log(variance)
        for index, prior in self.priors.correlations.items():
            odds = ratios[:, index - 1] * self.design.leverage[index - 1]
            density += prior(odds / (1 + odds)) + np.log(odds) - 2 * np.log1p(odds)
        if self.powers is not None and self.powers.cluster:
            names = [effect.name for effect in self.design.effects]
            density += self.powers.cluster_terms(ratios[:, names.index(self.powers.cluster)]).sum(1)
        return np.where((self._largest(ratios) < LARGEST_RATIO) & (squares > 0), density, -np.inf)

    def _largest(self, ratios: Array) -> Array:
        """The largest ratio of a level's variance to that of its sample mean."""
        return (ratios * self._information).max(1)

    def complete(self, points: Array, rng: np.random.Generator) -> dict[str, Array]:
        if np.mean(self._largest(self._ratios(points)[0]) > LARGEST_RATIO / 10) > 0.01:
            raise InputError(
                "The unit variance vanishes beside the others, so the posterior is improper or "
                "nearly so. Do the terms of the formula explain the response exactly?"
            )
        return super().complete(points, rng)

    def _draw(
        self, points: Array, given: Conditional, rng: np.random.Generator
    ) -> dict[str, Array]:
        ratios, unit = self._ratios(points)
        if self._conjugate:
            unit = self._squares(ratios, given) / rng.chisquare(self._freedom, len(points))
        design, drawn = self.design, {"unit_variance": unit}
        for effect, ratio, leverage in zip(design.effects, ratios.T, design.leverage, strict=True):
            drawn[effect.variance] = unit * ratio
            drawn[correlation_name(effect)] = ratio / (ratio + 1 / leverage)
        return drawn | self.model.draw(given, unit, rng)

    def moments(self, points: Array) -> Moments:
        """Theorem 1's moments. Given σ² too, where that is part of the point."""
        (ratios, unit), given = self._ratios(points), self.model.given(*self._split(points))
        if self._conjugate:
            unit = self._squares(ratios, given) / (self._freedom - 2)
        return Moments(*self.model.moments(given, unit))

    @cached_property
    def without_variance(self) -> Mask:
        """The areas whose variance grows without limit with that of a heavy term."""
        size, unit = self.design.size, np.full(2, self.design.rough_variance)
        unbounded = np.zeros(len(size), bool)
        for term in np.flatnonzero(self._heavy):
            variances = np.tile(unit[0] / self._information, (2, 1))
            variances[:, term] *= [1e8, 1e11]
            before, after = self.model.moments(self.model.given(variances, unit), unit)[1] / unit[0]
            unbounded |= after > 1.1 * before + 1e-9 / size
        return unbounded

    def points(self, posterior: Samples) -> Array:
        design, unit = self.design, posterior["unit_variance"]
        values = np.column_stack([posterior[effect.variance] / unit for effect in design.effects])
        values = (values * design.leverage)[:, self._free]
        return np.log(values if self._conjugate else np.column_stack([values, unit]))

    def exact(self, run: Run) -> Draws:
        if len(self.start):
            return Collapsed.exact(self, run)
        # Theorem 2: with the ratios known, nothing is left to integrate over.
        points = np.empty((run.total, 0))
        return Draws(self.complete(points, run.rng), True, self.averages(points))

    def routes(self) -> dict[str, Route]:
        return super().routes() if len(self.start) else {"exact": self.exact}
