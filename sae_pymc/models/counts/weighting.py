"""Survey weights in a count regression: the second stage of `numerics.pseudo_posterior`.

The first stage raises each row's likelihood to a power that gives its area the effective size.
That forgets the weights between areas, and all of them where an area has one row. So one fixed
affine map moves the coefficients to the solution of the fully weighted estimating equation

    Σ w x (y − n · mean(x'β + v̂(β))) = 0

and gives them its sandwich covariance. v̂(β) is the first stage's estimate of a row's effects,
which take back as much of the change as their own data can speak for.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sae_pymc._types import Array
from sae_pymc.models.counts.latent import LatentModel, Predictor
from sae_pymc.models.counts.observations import Observations
from sae_pymc.models.counts.sampling.expansions import Mode

_MOST_STEPS = 50


@dataclass(frozen=True, eq=False)
class Adjustment:
    """In the sampler's coordinates: x moves by ``directions @ (shift + stretch @ coefficients)``.

    The last rows of ``directions`` are the identity.
    """

    shift: Array
    stretch: Array
    directions: Array

    def applied_to(self, predictor: Predictor) -> Predictor:
        """The same rows, as a function of x before the adjustment."""
        net = predictor.times(self.directions)
        return Predictor(
            predictor.effects,
            predictor.fixed + net @ self.stretch,
            predictor.offset + net @ self.shift,
        )


def design_adjustment(mode: Mode, observations: Observations) -> Adjustment:
    """Worked out from the normal approximation at the first stage's mode."""
    assert observations.weight is not None
    model, expansion = mode.approximation.model, mode.approximation.expansion
    own, predictor = model.field.coefficients, model.predictor
    factor = mode.approximation.given(mode.point[None])[0].factor
    size = len(model.coefficient_mean)
    covariances = factor.solve(np.eye(size, model.field.size, own.start)).T
    precision = np.linalg.inv(covariances[own])
    directions = covariances @ precision

    # On this scale the weights count against the prior as the effective sample does.
    weight = observations.weight
    weight = weight * (weight @ observations.exposure) / (weight**2 @ observations.exposure)
    count, exposure = observations.by_cell(weight)
    start, centre = predictor.at(expansion.centre), expansion.centre[own]
    net = predictor.times(directions)
    change, bread = _solve(model, centre, start, net, count, exposure)
    mean = model.family.mean(start + net @ change)

    # The equation's error comes from the rows' own, in part through v̂, and from the effects.
    variance = model.family.variance(mean)
    slopes = predictor.transposed_times(predictor.fixed * (exposure * variance)[:, None])
    through = factor.solve(slopes.T).T
    through -= directions @ through[own]  # the effects' response with the coefficients held
    by_row = predictor.times(through)
    instruments = (
        weight[:, None] * predictor.fixed[observations.cell]
        - observations.power()[:, None] * by_row[observations.cell]
    )
    error_variance = _error_variance(observations, mean, variance)
    meat = (instruments.T * error_variance) @ instruments + model.coefficient_precision
    meat += through.T @ slopes - (by_row.T * expansion.curvature) @ by_row

    # Of the maps between two normals, the one that moves the draws least.
    wanted = bread.T @ np.linalg.solve(meat, bread)
    eigenvalues, vectors = linalg.eigh((wanted + wanted.T) / 2, (precision + precision.T) / 2)
    stretch = (vectors / np.sqrt(eigenvalues)) @ vectors.T @ precision - np.eye(size)
    return Adjustment(change - stretch @ centre, stretch, directions)


def _solve(
    model: LatentModel, centre: Array, start: Array, net: Array, count: Array, exposure: Array
) -> tuple[Array, Array]:
    """The change in the coefficients that solves the equation, and the equation's derivative."""
    design, change = model.predictor.fixed, np.zeros(len(centre))
    for _ in range(_MOST_STEPS):
        mean = model.family.mean(start + net @ change)
        score = design.T @ (count - exposure * mean)
        score -= model.coefficient_precision @ (centre + change - model.coefficient_mean)
        bread = (design.T * exposure * model.family.variance(mean)) @ net
        bread += model.coefficient_precision
        step = np.linalg.solve(bread, score)
        length = np.abs(net @ step).max()
        change += step / max(1.0, length)
        if length < 1e-8:
            break
    return change, bread


def _error_variance(observations: Observations, mean: Array, variance: Array) -> Array:
    """Each row's. In an informative sample the heavy rows may be the ones with large errors."""
    assert observations.weight is not None
    weight, exposure = observations.weight, observations.exposure
    modelled = exposure * variance[observations.cell]
    squares = (observations.count - exposure * mean[observations.cell]) ** 2
    heavy, usual = (w @ squares / (w @ modelled) for w in (weight**2, weight))
    return modelled * (heavy / usual if usual > 0 else 1.0)
