"""What a count regression's draws show: its areas' residuals, and counts that it cannot fit."""

import numpy as np
from scipy import special

from sae_pymc._types import Array, Samples
from sae_pymc.hierarchy.families import ModelFamily
from sae_pymc.models.counts.data import CountData, CountSample
from sae_pymc.numerics.area_residuals import few_draws
from sae_pymc.numerics.latent.families import Family
from sae_pymc.numerics.latent.residuals import posterior_means, residuals_by_area
from sae_pymc.numerics.weighting.second_stage import first_stage

_MOST_DISPERSION, _SIGNIFICANCE, _MOST_SQUARE = 2.0, 0.001, 100.0
_DISPERSION_OF_AMOUNTS = 25.0


def residuals(
    family: Family, data: CountSample, posterior: Samples, areas: int
) -> tuple[Array, Array]:
    """The ``residual`` and ``noise`` of `AreaResiduals`, from the likelihood's derivatives."""
    some, rows = first_stage(few_draws(posterior)), data.observations
    counts, predictor = rows.by_cell(family), data.sample.at(some)
    precision = np.maximum(counts.exposure * family.variance(family.mean(predictor)).mean(0), 1e-12)
    area = np.zeros(len(precision), np.intp)
    area[rows.cell] = rows.area
    error = counts.slope(predictor).mean(0) / precision
    return residuals_by_area(data.sample, posterior_means(some), error, precision, area, areas)


def overdispersion(family: ModelFamily, data: CountData, posterior: Samples) -> list[str]:
    """Rows that vary far more than the family lets them. A domain's own effect absorbs that."""
    rows = data.observations
    if not data.has_population or (family.counts_units and np.all(rows.exposure == 1)):
        return []
    known = ~np.isnan(rows.count)
    mean = family.arrays.mean(data.sample.at(first_stage(few_draws(posterior)))).mean(0)
    mean, count, exposure = mean[rows.cell[known]], rows.count[known], rows.exposure[known]
    squares = (count - exposure * mean) ** 2 / (exposure * family.arrays.variance(mean) + 1e-12)
    # One count where next to none was expected is no dispersion.
    robust = np.minimum(squares, _MOST_SQUARE)
    score = (robust.mean() - 1) * np.sqrt(len(robust)) / (robust.std() or 1)
    if robust.mean() < _MOST_DISPERSION or special.ndtr(-score) >= _SIGNIFICANCE:
        return []
    advice = "Number the sample's rows in a column 'row', and add (1 | row) to the formula."
    is_amount = np.any(count % 1) or squares.mean() > _DISPERSION_OF_AMOUNTS
    if is_amount and not family.counts_units and np.all(exposure == 1):
        advice = "For an amount, use sae.poverty_map with indicators=['mean'], and a census."
    return [
        f"'{data.response}' varies {squares.mean():,.0f} times as much as {family.title} counts "
        f"do, in variance, so the intervals are far too short. {advice}"
    ]
