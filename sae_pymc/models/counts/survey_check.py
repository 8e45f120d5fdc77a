"""The design-based estimates against which a count regression is checked."""

from dataclasses import replace

import numpy as np

from sae_pymc._types import Array, Samples
from sae_pymc.models.counts.data import CountData
from sae_pymc.models.counts.observations import FEWEST_WEIGHTED_ROWS
from sae_pymc.numerics.area_residuals import few_draws
from sae_pymc.numerics.weighting.second_stage import first_stage


def survey_estimates(data: CountData, posterior: Samples) -> tuple[Array, Array]:
    """Each area's direct estimate and its standard error; NaN where there is none to trust."""
    some, direct = few_draws(posterior), data.areas.direct
    if data.observations.withheld is not None:
        direct = _with_expected_counts(data, some)
    if data.has_population:
        direct = direct + imbalance(data, *(x.mean(0) for x in in_cells(data, some)))
    return trusted(data, direct, data.areas.direct_se, some["area_mean"].mean(0))


def trusted(data: CountData, direct: Array, se: Array, estimates: Array) -> tuple[Array, Array]:
    """A count's own standard error is 0 where it has no case, so the model's is the least allowed.

    The arrays end in the areas.
    """
    rows, areas = data.observations, data.areas
    exposure = np.where(areas.n > 0, rows.effective_exposure(len(areas)), np.nan)
    variance = data.targets.family.variance(np.clip(estimates, *areas.bounds))
    if rows.weight is not None:
        few = np.bincount(rows.area, minlength=len(areas)) < FEWEST_WEIGHTED_ROWS
        direct = np.where(few, np.nan, direct)
    return direct, np.fmax(np.sqrt(variance / exposure), se)


def _with_expected_counts(data: CountData, posterior: Samples) -> Array:
    """The direct estimates, with each withheld count at its expectation within its range.

    Leaving those areas out would leave the others too high.
    """
    rows, family, predictor = data.observations, data.targets.family, data.sample.at(posterior)
    counts = rows.by_cell(family)
    expected = (counts.slope(predictor) + counts.exposure * family.mean(predictor)).mean(0)
    filled = replace(rows, count=np.where(np.isnan(rows.count), expected[rows.cell], rows.count))
    return filled.direct(family, len(data.areas), single_units=False)[0]


def in_cells(data: CountData, posterior: Samples) -> tuple[Array, Array]:
    """Draws of the probability or rate in the sample's cells, and in the population's."""
    targets, drawn = data.targets, dict(first_stage(posterior))
    for effect in targets.predictor.effects:
        if effect.variance in targets.averaged:  # left out on both sides
            drawn[effect.variable] = np.zeros_like(drawn[effect.variable])
    mean = targets.family.mean
    return mean(data.sample.at(drawn)), mean(targets.predictor.at(drawn))


def imbalance(data: CountData, inside: Array, outside: Array) -> Array:
    """How much more is expected of an area's population than of the cells in its sample."""
    rows, targets = data.observations, data.targets
    share = rows.weighted_exposure / np.bincount(rows.area, rows.weighted_exposure)[rows.area]
    of_sample = np.bincount(rows.area, share * inside[rows.cell], len(data.areas))
    return np.bincount(targets.area, targets.share * outside) - of_sample
