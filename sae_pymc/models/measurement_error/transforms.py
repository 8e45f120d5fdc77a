"""Coordinates in which NUTS samples the flat parameters of the measurement error model.

These are changes of variable: they shape the sampler's path and leave the model as it is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.logprob.transforms import Transform

from sae_pymc._types import Tensor
from sae_pymc.hierarchy.distributions import ImproperRV
from sae_pymc.models.measurement_error.normal_parts import PairedSample
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.gaussian.whitening import Basis


@dataclass(frozen=True)
class Scales:
    """Rough sizes of things, from the sample.

    Attributes
    ----------
    areas, y, x, slope
        The sampled areas, the overall means, and the slope.
    y_noise, x_noise
        The typical sampling variance of an area's sample means.
    y_error
        The standard error of the line's height at the mean of x.
    x_sd
        The standard deviation of the areas' sample means of x.
    """

    areas: int
    y: float
    x: float
    slope: float
    y_noise: float
    x_noise: float
    y_error: float
    x_sd: float

    @classmethod
    def of(cls, sample: PairedSample) -> "Scales":
        rough, count = sample.rough(), sample.count[sample.count > 0]
        y_noise, x_noise = np.array(rough[1::2]) * np.mean(1 / count)
        y_error = np.sqrt((rough.area_variance + y_noise) / len(count))
        x_sd = np.sqrt(rough.covariate_variance + x_noise)
        return cls(len(count), *sample.centre(), rough.slope, y_noise, x_noise, y_error, x_sd)

    @property
    def basis(self) -> Basis:
        matrix = self.y_error * np.array([[1, -self.x / self.x_sd], [0, 1 / self.x_sd]])
        return Basis(np.array([self.y - self.slope * self.x, self.slope]), matrix)


class ScaledMean(Transform):
    """Sample the covariate's mean in standard errors."""

    name = "scaled"

    def __init__(self, scales: Scales) -> None:
        self.centre, self.scale = scales.x, scales.x_sd / np.sqrt(scales.areas)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - self.centre) / self.scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.centre + self.scale * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + np.log(self.scale)


class _FlatLineRV(ImproperRV):
    name = "flat_line"
    signature = "(),(),(),()->()"
    _print_name = ("Flat", "\\operatorname{Flat}")


class FlatLine(Continuous):
    """The flat density on (b₀, b₁). After the start come μ, σv² and σx², for `ScaledLine`."""

    rv_op = _FlatLineRV()

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> Tensor:
        return super().dist([pt.as_tensor(value) for value in parameters], **kwargs)

    def support_point(rv: Tensor, size: Tensor, start: Tensor, *rest: Tensor) -> Tensor:
        return start

    def logp(value: Tensor, *parameters: Tensor) -> Tensor:
        return pt.zeros_like(value)


class ScaledLine(Transform):
    """Sample the line's height at μ and its slope, each on a scale that follows the variances.

    This removes two funnels. As σx shrinks the data fix only b₁σx, so the slope spreads out. As
    the areas grow alike, a benchmark pins the height.
    """

    name = "scaled"

    def __init__(self, scales: Scales, sample: PairedSample, constraint: Constraint | None) -> None:
        self.scales, self.figures = scales, None
        if constraint is not None:
            rest = 1 - sample.count / sample.size
            share = constraint.mean(rest * constraint.weights * rest)
            noise = constraint.mean(rest * constraint.weights / sample.size)
            noise = noise * sample.rough().unit_variance + constraint.se**2
            self.figures = constraint.figure[share > 0], share[share > 0], noise[share > 0]

    def _slope(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        scales = self.scales
        widening = pt.sqrt(1 + scales.x_noise / inputs[-1].squeeze())
        centre = scales.slope * np.sqrt(1 - scales.x_noise / scales.x_sd**2)
        return centre * widening, scales.y_error / scales.x_sd * widening

    def _intercept(self, slope: Tensor, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        mu, area_variance, covariate_variance = (value.squeeze() for value in inputs[-3:])
        scales, total = self.scales, area_variance + slope**2 * covariate_variance
        precision, score = scales.areas / (total + scales.y_noise), 0.0
        if self.figures is not None:
            figure, share, noise = self.figures
            weights = 1 / (share * total[..., None] + noise)
            precision, score = precision + weights.sum(-1), (weights * (figure - scales.y)).sum(-1)
        return scales.y + score / precision - slope * mu, precision**-0.5

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        moments = self._intercept(value[..., 1], inputs), self._slope(inputs)
        scores = [(value[..., at] - centre) / scale for at, (centre, scale) in enumerate(moments)]
        return pt.stack(scores, axis=-1)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, scale = self._slope(inputs)
        slope = centre + scale * value[..., 1]
        centre, scale = self._intercept(slope, inputs)
        return pt.stack([centre + scale * value[..., 0], slope], axis=-1)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, scale = self._slope(inputs)
        other = self._intercept(centre + scale * value[..., 1], inputs)[1]
        return pt.log(pt.stack([other, scale], axis=-1))
