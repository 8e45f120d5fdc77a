"""The robust Fay-Herriot posterior, with labels and effects integrated out."""

from dataclasses import dataclass

import numpy as np

from sae_pymc._runtime.threads import sum_blocks
from sae_pymc._types import Array, Samples
from sae_pymc.models.robust_fay_herriot.normal_mixtures import (
    NO_SAMPLE,
    Components,
    RobustEffects,
    StudentEffects,
    components,
    values_per_area,
)
from sae_pymc.numerics.collapsed import Collapsed, Moments
from sae_pymc.numerics.gaussian.whitening import Basis

_MEDIAN_SQUARE = 0.455  # of a standard normal variable

EFFECT_PARAMETERS = (
    "area_variance",
    "outlier_variance",
    "outlier_share",
    "area_scale",
    "degrees_of_freedom",
)


@dataclass(frozen=True, eq=False)
class RoughFit:
    """A regression that outliers do not move, and the variances of typical and extreme effects."""

    basis: Basis
    typical: float
    extreme: float

    @classmethod
    def of(cls, rows: Array, noise: Array) -> "RoughFit":
        """Reweighted least squares on the sampled areas' rows ``[x, y]``."""
        floor = 0.1 * np.median(noise) or 1e-6 * np.var(rows[:, -1]) or 1.0
        variance, typical = np.ones(len(rows)), np.inf
        for _ in range(50):
            basis = Basis.least_squares(rows / np.sqrt(variance)[:, None])
            squares = (rows @ basis.augmented[:, -1]) ** 2
            previous, typical = typical, max(np.median(squares / _MEDIAN_SQUARE - noise), floor)
            # The weights of Student's t with 4 degrees of freedom.
            variance = 0.8 * (noise + typical) + 0.2 * squares
            if abs(typical - previous) < 0.02 * typical:
                break
        extreme = np.mean(np.sort(squares - noise)[-max(1, len(rows) // 5) :])
        basis = Basis.least_squares(rows / np.sqrt(variance)[:, None])
        return cls(basis, float(typical), float(max(extreme, 2 * typical)))


class RobustPosterior(Collapsed):
    """Points are the whitened coefficients, then the coordinates of ``effects``.

    Parameters
    ----------
    rows
        ``[x, y]`` for every area.
    sampling_variance
        Infinite in an unsampled area.
    coefficient_prior
        Means and standard deviations of a normal prior on β; None for a flat one.
    """

    def __init__(
        self,
        rows: Array,
        sampling_variance: Array,
        basis: Basis,
        effects: RobustEffects,
        coefficient_prior: tuple[Array, Array] | None = None,
    ) -> None:
        self.basis, self.effects, self.coefficient_prior = basis, effects, coefficient_prior
        self.terms, self.response = rows.shape[1] - 1, rows[:, -1].copy()
        whitened = rows @ basis.augmented
        self._slopes, self._offset = whitened[:, :-1].T.copy(), whitened[:, -1].copy()
        self.noise = np.minimum(sampling_variance, NO_SAMPLE)
        self.start = np.concatenate([np.zeros(self.terms), effects.start])
        self.width = len(rows) * values_per_area(isinstance(effects, StudentEffects))

    def residuals(self, points: Array) -> Array:
        fitted = points[:, : self.terms] @ self._slopes
        return np.subtract(self._offset, fitted, out=fitted)

    def given(self, points: Array, reach: float = 0) -> Components:
        parameters = self.effects.parameters(points[:, self.terms :])
        return components(parameters, self.residuals(points), self.noise, reach)

    def parameters(self, points: Array) -> dict[str, Array]:
        """The model's free parameters by name."""
        free = self.effects.free(points[:, self.terms :])
        return {"coefficients": self.basis.coefficients(points[:, : self.terms])} | free

    def log_prior(self, points: Array) -> Array:
        own = points[:, self.terms :]
        total = self.effects.log_prior(own, self.effects.parameters(own))
        if self.coefficient_prior is not None:
            mean, sd = self.coefficient_prior
            scores = (self.basis.coefficients(points[:, : self.terms]) - mean) / sd
            total -= 0.5 * np.sum(scores**2, axis=1)
        return total

    def log_density(self, points: Array) -> Array:
        return self.log_prior(points) + self.given(points).log_likelihood()

    def area_moments(self, residuals: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance of an area mean, given its effect's variance: conditional I."""
        shrinkage = self.noise / (self.noise + variance)
        return self.response - shrinkage * residuals, shrinkage * variance

    def draw(self, points: Array, rng: np.random.Generator) -> dict[str, Array]:
        given = self.given(points)
        mean, variance = self.area_moments(given.residuals, given.draw_variances(rng))
        mean += np.sqrt(variance, out=variance) * rng.standard_normal(mean.shape)
        return self.parameters(points) | {"area_mean": mean}

    def moments(self, points: Array) -> Moments:
        given = self.given(points)
        each = self.noise / (self.noise + given.variances)
        shrinkage = given.average(each)
        between = given.average((each - shrinkage) ** 2) * given.residuals**2
        variance = given.average(each * given.variances) + between
        return Moments(self.response - shrinkage * given.residuals, variance)

    def averages(self, points: Array) -> dict[str, Array]:
        some = points[affordable(len(points), self.width)]
        moments = self.integrate(some, np.full(len(some), 1 / len(some)))
        # The t's nodes stop short of the tails that make up an unsampled area's variance.
        sd = np.where(self.noise < NO_SAMPLE, moments["sd"], np.nan)
        return {"estimate": moments["estimate"], "sd": sd}


def affordable(draws: int, width: int) -> slice:
    """Evenly spaced draws for an average: all of a small problem's, at least 500 of any."""
    return slice(None, None, max(1, draws // max(500, 6_000_000 // width)))


def effect_parameters(posterior: Samples, at: slice, fixed_freedom: float) -> dict[str, Array]:
    """Some draws of the effects' parameters. ``fixed_freedom`` is 0 unless a t has it fixed."""
    found = {name: posterior[name][at] for name in EFFECT_PARAMETERS if name in posterior}
    if fixed_freedom:
        found["degrees_of_freedom"] = np.full(len(found["area_scale"]), fixed_freedom)
    return found


def label_columns(
    parameters: Samples,
    residuals: Array,
    noise: Array,
    sampling_variance: Array,
) -> dict[str, Array]:
    """``shrinkage`` (the bracket of equation 2.4) and, with two labels, ``outlier_probability``.

    ``residuals`` are draws of what the labels are judged by, and ``noise`` is its variance
    around the area effect.
    """
    count, labelled = len(next(iter(parameters.values()))), "outlier_share" in parameters
    noise, sampling = np.minimum(noise, NO_SAMPLE), np.minimum(sampling_variance, NO_SAMPLE)

    def partial(at: slice) -> Array:
        given = components({k: v[at] for k, v in parameters.items()}, residuals[at], noise)
        shrinkage = given.average(sampling / (sampling + given.variances))
        return np.stack([shrinkage.sum(axis=0), given.probabilities()[-1].sum(axis=0)])

    sums = sum_blocks(partial, count, len(noise) * values_per_area(not labelled))
    shrinkage, outlying = np.clip(sums / count, 0, 1)
    return {"shrinkage": shrinkage} | ({"outlier_probability": outlying} if labelled else {})
