"""Survey weights in a count regression: the second stage.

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

from sae_pymc._types import Array, IntArray
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.latent.laplace.expansions import Mode
from sae_pymc.numerics.latent.laplace.model import LatentModel
from sae_pymc.numerics.weighting.second_stage import Adjustment, map_between_normals

_MOST_STEPS = 50


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """Each sampled row's count and exposure, survey weight, power, and row of the predictor."""

    count: Array
    exposure: Array
    weight: Array
    power: Array
    cell: IntArray


def count_adjustment(mode: Mode, basis: Basis, rows: WeightedRows) -> Adjustment:
    """Worked out from the Laplace approximation at the first stage's mode, in ``basis``."""
    model, expansion = mode.approximation.model, mode.approximation.expansion
    own, predictor = model.field.coefficients, model.predictor
    factor = mode.approximation.given(mode.point[None])[0].factor
    size = len(model.coefficient_mean)
    covariances = factor.solve(np.eye(size, model.field.size, own.start)).T
    precision = np.linalg.inv(covariances[own])
    directions = covariances @ precision

    # On this scale the weights count against the prior as the effective sample does.
    weight = rows.weight
    weight = weight * (weight @ rows.exposure) / (weight**2 @ rows.exposure)
    count, exposure = (np.bincount(rows.cell, weight * x) for x in (rows.count, rows.exposure))
    start, centre = predictor.at(expansion.centre), expansion.centre[own]
    net = predictor.times(directions)
    change, bread = _solve(model, centre, start, net, count, exposure)
    mean = model.counts.family.mean(start + net @ change)

    # The equation's error comes from the rows' own, in part through v̂, and from the effects.
    variance = model.counts.family.variance(mean)
    slopes = predictor.transposed_times(predictor.fixed * (exposure * variance)[:, None])
    through = factor.solve(slopes.T).T
    through -= directions @ through[own]  # the effects' response with the coefficients held
    by_row = predictor.times(through)
    instruments = (
        weight[:, None] * predictor.fixed[rows.cell] - rows.power[:, None] * by_row[rows.cell]
    )
    error_variance = _error_variance(rows, mean, variance)
    meat = (instruments.T * error_variance) @ instruments + model.coefficient_precision
    meat += through.T @ slopes - (by_row.T * expansion.curvature) @ by_row

    stretch = map_between_normals(precision, bread.T @ np.linalg.solve(meat, bread)) - np.eye(size)

    to_basis, field = linalg.solve_triangular(basis.matrix, np.eye(size)), model.field
    in_units = basis.matrix @ stretch @ to_basis
    loadings = [
        -(effect.structure.to_levels @ directions[at]) @ to_basis
        for effect, at in zip(field.effects, field.slices, strict=True)
    ]
    shift = basis.matrix @ (change - stretch @ centre) - in_units @ basis.centre
    return Adjustment(shift, in_units, loadings)


def _solve(
    model: LatentModel, centre: Array, start: Array, net: Array, count: Array, exposure: Array
) -> tuple[Array, Array]:
    """The change in the coefficients that solves the equation, and the equation's derivative."""
    design, change = model.predictor.fixed, np.zeros(len(centre))
    for _ in range(_MOST_STEPS):
        mean = model.counts.family.mean(start + net @ change)
        score = design.T @ (count - exposure * mean)
        score -= model.coefficient_precision @ (centre + change - model.coefficient_mean)
        bread = (design.T * exposure * model.counts.family.variance(mean)) @ net
        bread += model.coefficient_precision
        step = np.linalg.solve(bread, score)
        length = np.abs(net @ step).max()
        change += step / max(1.0, length)
        if length < 1e-8:
            break
    return change, bread


def _error_variance(rows: WeightedRows, mean: Array, variance: Array) -> Array:
    """Each row's. In an informative sample the heavy rows may be the ones with large errors."""
    weight, exposure = rows.weight, rows.exposure
    modelled = exposure * variance[rows.cell]
    squares = (rows.count - exposure * mean[rows.cell]) ** 2
    heavy, usual = (w @ squares / (w @ modelled) for w in (weight**2, weight))
    return modelled * (heavy / usual if usual > 0 else 1.0)
