"""Distributions of area effects that are normal given a label, and what the data say of labels.

The mixture has two components, and the spike and slab is the same with no variance in the first.
Student's t has a continuum of them, which the trapezoid rule makes finite. Arrays over components
have that axis first: (components, points, areas).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import special

from sae_pymc._types import Array, IntArray, Samples

LogPrior: TypeAlias = Callable[[Array], Array]

EFFECT = "area_effect"
"""The long-tailed effects, which a model with random terms keeps."""

NO_SAMPLE = 1e200
"""An unsampled area's sampling variance: finite, so that it needs no case of its own."""

_TAIL = 10.0
"""The t's nodes reach until its integrand has fallen by this much on the log scale."""
_MOST_NODES = 128
_LEAST_EXPONENT = -300  # subnormal numbers would slow every later operation
_FARTHEST = 250  # of a log variance from its rough value; its square would overflow beyond


def values_per_area(student: bool) -> int:
    """Roughly, with room for temporaries, for cutting work into blocks."""
    return 48 if student else 4


class Components:
    """Weights and variances (components, points, 1), and data that broadcast to (points, areas)."""

    def __init__(
        self, log_weights: Array, variances: Array, residuals: Array, noise: Array
    ) -> None:
        self.log_weights, self.variances = log_weights, variances
        self.residuals, self.noise = residuals, noise
        precision = variances + noise
        np.divide(0.5, precision, out=precision)
        terms = precision * (residuals * residuals)
        np.subtract(log_weights, terms, out=terms)
        self._log_unit = terms.max(axis=0)
        terms -= self._log_unit
        np.exp(np.maximum(terms, _LEAST_EXPONENT, out=terms), out=terms)
        terms *= np.sqrt(precision, out=precision)
        self._terms, self._total = terms, terms.sum(axis=0)

    def log_density(self) -> Array:
        """Of each residual, with the label and the effect integrated out."""
        return np.log(self._total) + self._log_unit - 0.5 * np.log(np.pi)

    def log_likelihood(self) -> Array:
        """The sum of `log_density` over the areas, up to a constant."""
        return np.log(self._total).sum(axis=1) + self._log_unit.sum(axis=1)

    def probabilities(self) -> Array:
        """Of each label given the residual: equation 2.5 of Chakraborty et al. (2016)."""
        return self._terms / self._total

    def average(self, values: Array) -> Array:
        """Over the labels, with those probabilities."""
        return np.einsum("kga,kga->ga", self._terms, values) / self._total

    def labels_at(self, quantiles: Array) -> IntArray:
        """Invert each area's distribution function."""
        labels, left = np.zeros(quantiles.shape, np.intp), quantiles * self._total
        for term in self._terms[:-1]:
            left -= term
            labels += left > 0
        return labels

    def variance_of(self, labels: IntArray) -> Array:
        """The effect variance that each label stands for."""
        count, points, _ = self.variances.shape
        return self.variances.T.ravel()[labels + count * np.arange(points)[:, None]]

    def draw_variances(self, rng: np.random.Generator) -> Array:
        """Those of labels that are drawn given the residuals."""
        return self.variance_of(self.labels_at(rng.random(self._total.shape)))

    def normal_scores(self) -> Array:
        """The standard normal quantile of each residual's probability of being undercut."""
        scores = np.abs(self.residuals) / np.sqrt(self.variances + self.noise)
        tail = np.sum(np.exp(self.log_weights) * special.ndtr(-scores), axis=0)
        return -np.sign(self.residuals) * special.ndtri(np.maximum(tail, 1e-300))


def components(parameters: Samples, residuals: Array, noise: Array, reach: float = 0) -> Components:
    """The components of whichever distribution has these parameters.

    ``reach`` is the size of an effect that something besides the residuals may call for.
    """
    if "area_scale" in parameters:
        log_weights, variances = _t_nodes(parameters, residuals, noise, reach)
    else:
        share, wide = parameters["outlier_share"], parameters["outlier_variance"]
        with np.errstate(divide="ignore"):
            log_weights = np.array([np.log1p(-share), np.log(share)])
        variances = np.array([parameters.get("area_variance", np.zeros_like(wide)), wide])
    return Components(log_weights[..., None], variances[..., None], residuals, noise)


def _t_nodes(
    parameters: Samples, residuals: Array, noise: Array, reach: float
) -> tuple[Array, Array]:
    """Evenly spaced nodes in u, where the effect is N(0, σ² exp(u)) and exp(-u) is gamma.

    The integrand is analytic and no sharper than a gamma density of shape (ν + 1) / 2, so this
    spacing gives each area's density to about one part in 10,000 wherever its peak lies.
    """
    square = parameters["area_scale"] ** 2
    half = parameters["degrees_of_freedom"] / 2

    def decay(drop: Array | float) -> Array:
        """A bound on the u at which the log prior has fallen by ``drop``."""
        return np.minimum(drop / half + 1, np.sqrt(2 * drop / half) + drop / half / 1.5)

    step = 1.4 / np.sqrt(half + 2.5)
    low = -np.log1p((np.sqrt(2 * _TAIL * (half + 0.5)) + _TAIL + 0.5) / half)
    squares = residuals**2 * (noise < NO_SAMPLE)
    largest = np.maximum(squares.max(axis=1), reach**2) / square
    largest_score = np.maximum((squares / (noise + square[:, None])).max(axis=1), reach**2 / square)
    peak = np.log(np.maximum((2 * half + largest) / (2 * half + 1), 1))
    high = np.minimum(peak + decay(_TAIL), decay(_TAIL + largest_score / 2))
    needed = np.nan_to_num((high - low) / step, nan=0, posinf=0).max()
    nodes = low + step * np.arange(int(min(needed + 2, _MOST_NODES)))[:, None]
    log_weights = -half * (nodes + np.expm1(-nodes))
    log_weights[-1] -= np.log(-np.expm1(-half * step))  # the last node stands for all beyond it
    log_weights -= np.log(np.exp(log_weights).sum(axis=0))
    return log_weights, square * np.exp(nodes)


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustEffects(ABC):
    """A distribution's parameters in unbounded coordinates, and their prior.

    Attributes
    ----------
    typical, extreme
        Rough variances of ordinary and of outlying effects, to start from.
    log_priors
        Log densities by parameter, up to a constant. A parameter that is absent has a flat one.
    """

    typical: float
    extreme: float
    log_priors: Mapping[str, LogPrior] = field(default_factory=dict)

    @property
    @abstractmethod
    def start(self) -> Array:
        """A guess at the coordinates."""

    @abstractmethod
    def parameters(self, points: Array) -> dict[str, Array]:
        """The parameters by name, with any that are fixed."""

    @abstractmethod
    def log_jacobian(self, points: Array) -> Array:
        """Of `parameters`, up to a constant."""

    def free(self, points: Array) -> dict[str, Array]:
        """`parameters` without any that are fixed."""
        return dict(list(self.parameters(points).items())[: len(self.start)])

    @property
    def shear(self) -> Array:
        """From coordinates in which the first changes only the ordinary effects, to its own."""
        return np.eye(len(self.start))

    def labels(self, parameters: Samples, variances: Array) -> Array:
        """The inverse of `variances`."""
        return variances == parameters["outlier_variance"][:, None]

    def variances(self, parameters: Samples, labels: Array) -> Array:
        """Those of the effects, as (points, areas). With two labels, 1 is outlying."""
        wide = parameters["outlier_variance"][:, None]
        return np.where(labels, wide, parameters.get("area_variance", np.zeros(1))[:, None])

    def log_prior(self, points: Array, parameters: Samples) -> Array:
        total = self.log_jacobian(points)
        for name, log_density in self.log_priors.items():
            total = total + log_density(parameters[name])
        return np.where(np.abs(points).max(axis=1) < _FARTHEST, total, -np.inf)


def _log_logistic(logit: Array) -> Array:
    return special.log_expit(logit) + special.log_expit(-logit)


@dataclass(frozen=True, eq=False, kw_only=True)
class MixtureEffects(RobustEffects):
    """Coordinates: log A₁, log(A₂ / A₁ - 1) and the logit of the outlier share.

    The prior of A₂ is cut off below A₁, so ``log_survival`` is the log of its mass above a value.
    """

    log_survival: LogPrior

    @property
    def start(self) -> Array:
        return np.array([0, np.log(self.extreme / self.typical), -1.5])

    @property
    def shear(self) -> Array:
        return np.array([[1.0, -1, 0], [0, 1, 0], [0, 0, 1]])

    def parameters(self, points: Array) -> dict[str, Array]:
        narrow = self.typical * np.exp(points[:, 0])
        return {
            "area_variance": narrow,
            "outlier_variance": narrow * (1 + np.exp(points[:, 1])),
            "outlier_share": special.expit(points[:, 2]),
        }

    def log_jacobian(self, points: Array) -> Array:
        return 2 * points[:, 0] + points[:, 1] + _log_logistic(points[:, 2])

    def log_prior(self, points: Array, parameters: Samples) -> Array:
        above = self.log_survival(parameters["area_variance"])
        return super().log_prior(points, parameters) - above


@dataclass(frozen=True, eq=False, kw_only=True)
class SpikeSlabEffects(RobustEffects):
    """Coordinates: the log variance of the slab, and the logit of its share."""

    @property
    def start(self) -> Array:
        return np.zeros(2)

    def parameters(self, points: Array) -> dict[str, Array]:
        return {
            "outlier_variance": self.extreme * np.exp(points[:, 0]),
            "outlier_share": special.expit(points[:, 1]),
        }

    def log_jacobian(self, points: Array) -> Array:
        return points[:, 0] + _log_logistic(points[:, 1])


@dataclass(frozen=True, eq=False, kw_only=True)
class StudentEffects(RobustEffects):
    """Coordinates: the log scale and, unless they are fixed, the log degrees of freedom."""

    fixed_freedom: float | None = None

    @property
    def start(self) -> Array:
        return np.zeros(1 if self.fixed_freedom else 2)

    def labels(self, parameters: Samples, variances: Array) -> Array:
        return variances / parameters["area_scale"][:, None] ** 2

    def variances(self, parameters: Samples, labels: Array) -> Array:
        """A label multiplies the squared scale."""
        return labels * parameters["area_scale"][:, None] ** 2

    def parameters(self, points: Array) -> dict[str, Array]:
        fixed = self.fixed_freedom
        freedom = np.full(len(points), fixed) if fixed else 5 * np.exp(points[:, 1])
        scale = np.sqrt(self.typical) * np.exp(points[:, 0])
        return {"area_scale": scale, "degrees_of_freedom": freedom}

    def log_jacobian(self, points: Array) -> Array:
        return points.sum(axis=1)
