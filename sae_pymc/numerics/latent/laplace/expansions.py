"""Where to expand the likelihood: first at the mode, then on average over the chain's draws."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sae_pymc._types import Array
from sae_pymc.errors import InputError
from sae_pymc.numerics.latent.laplace.approximation import Expansion, LaplaceApproximation
from sae_pymc.numerics.latent.laplace.model import LatentModel
from sae_pymc.numerics.latent.parameters import with_columns
from sae_pymc.numerics.samplers.independence_metropolis import climb

_FIRST_VARIANCE = 0.25
_MOST_ITERATIONS = 40
_LONGEST_STEP = 1.5  # of a linear predictor, over which a quadratic is still a fair guide
_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Mode:
    """The approximation at the mode of x, and the mode and covariance of θ under it.

    A horseshoe's scales stay at their start, and ``covariance`` is that of the others.
    """

    approximation: LaplaceApproximation
    point: Array
    covariance: Array


def find_mode(model: LatentModel) -> Mode:
    """Alternate between a Newton step for x and a climb for θ (Breslow and Clayton 1993)."""
    family, count, exposure = model.counts.family, model.counts.count, model.counts.exposure
    overall = family.mean(family.crude_predictor(count.sum(), exposure.sum()))
    # Each row starts from its own rate, with the overall one added at the weight of one case.
    added = 1 / family.variance(overall)
    start = (count + added * overall) / (exposure + added)
    predictor = family.link(start)
    latent, point = np.zeros(model.field.size), model.parameters.start(_FIRST_VARIANCE)
    settled, fixed_seed = False, np.random.default_rng(0)
    for iteration in range(_MOST_ITERATIONS):
        approximation = LaplaceApproximation(
            model, _newton(model, latent, predictor, point, iteration > 0)
        )
        point, covariance = _climb(approximation, point, fixed_seed)
        if settled:
            break
        latent = latent + approximation.given(point[None])[0].mean()[0]
        if not np.isfinite(latent).all():
            raise InputError(
                "The posterior cannot be computed for these data. Check that the priors, and any "
                "benchmark, are on the scale of the data."
            )
        step = model.predictor.at(latent) - predictor
        predictor = predictor + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        settled = iteration > 0 and np.abs(step).max() < _TOLERANCE
    return Mode(approximation, point, covariance)


def _climb(
    approximation: LaplaceApproximation, point: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    own = approximation.model.parameters.proposed
    mode, covariance = climb(
        lambda values: approximation.log_marginal(with_columns(point, own, values)), point[own], rng
    )
    return with_columns(point, own, mode[None])[0], covariance


def _newton(
    model: LatentModel, latent: Array, predictor: Array, point: Array, with_figures: bool
) -> Expansion:
    """The Taylor expansion at ``predictor``, which may lag behind ``latent``."""
    slope, curvature = model.counts.derivatives(predictor)
    slope += curvature * (predictor - model.predictor.at(latent))
    if (figures := model.figures) is None:
        return Expansion(latent, slope, curvature)
    if not with_figures:  # x is still too far off for them to be linear in it
        nothing = sparse.csr_array((len(figures.value), len(latent)))
        return Expansion(latent, slope, curvature, nothing, np.zeros(len(figures.value)))
    cells, parameters = figures.predictor.at(latent)[:, None], model.parameters.values(point[None])
    means = figures.cell_means(cells, parameters)
    slopes = figures.cell_slopes(cells, parameters, means)
    return _with_figures(model, latent, slope, curvature, means[:, 0], slopes[:, 0])


def _with_figures(
    model: LatentModel, latent: Array, slope: Array, curvature: Array, means: Array, slopes: Array
) -> Expansion:
    figures = model.figures
    assert figures is not None
    rows = figures.predictor.combined(figures.weights @ sparse.diags_array(slopes))
    return Expansion(latent, slope, curvature, rows, figures.value - figures.weights @ means)


class Averages:
    """The expansion whose slope and curvature are the posterior means of the true ones.

    By Stein's identity its normal has about the posterior's mean and covariance. The expansion at
    the mode has neither where counts are small, because the likelihood is skewed there.
    """

    def __init__(self, approximation: LaplaceApproximation) -> None:
        self._approximation, self._count = approximation, 0
        self._totals: list[Array] = []

    def add(self, offsets: Array, parameters: Array) -> None:
        """Count in one draw of each chain."""
        model = self._approximation.model
        latent = self._approximation.expansion.centre[:, None] + offsets
        predictor = model.predictor.offset[:, None] + model.predictor.times(latent)
        values = [latent, *(each.T for each in model.counts.derivatives(predictor.T))]
        if (figures := model.figures) is not None:
            cells = self._approximation.cell_predictor(offsets)
            means = figures.cell_means(cells, parameters)
            values += [means, figures.cell_slopes(cells, parameters, means)]
        if self._totals:
            values = [total + value for total, value in zip(self._totals, values, strict=True)]
        self._totals, self._count = values, self._count + offsets.shape[1]

    def expansion(self) -> Expansion:
        model = self._approximation.model
        latent, slope, curvature, *cells = (total.sum(1) / self._count for total in self._totals)
        if model.figures is None:
            return Expansion(latent, slope, curvature)
        return _with_figures(model, latent, slope, curvature, *cells)
