"""The figure behind a benchmark of "sample": the survey's own estimate for each region."""

import numpy as np
import pandas as pd
from scipy import special

from sae_pymc._types import Array, Mask
from sae_pymc.errors import InputError, listing
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.smoothed import ESTIMATED_SIZE
from sae_pymc.numerics.regions import Regions

_LEAST_P_OF_PROPORTIONAL = 0.001


def sample_figure(
    areas: AreaTable, regions: Regions, labels: pd.Index, pooled: bool, proportions: bool
) -> tuple[Array, Array | None, str]:
    """Each region's figure, each area's share in it, and the method in words.

    The figure is the mean of the direct estimates, with the benchmark's weights. Where these are
    ``pooled`` means of units or trials, it runs over the sampled areas. A sample of units that is
    spread over the areas as the population is estimates the same thing by its plain mean, with
    less noise: that is the figure of Nandram and Toto (2010). The shares are then None.

    With domains of several columns, a region that has no such figure gets NaN.
    """
    lacking, several = _lacking(areas, regions), areas.labels.nlevels > 1
    if lacking.any() and not pooled and not several:
        raise InputError(
            "benchmark='sample' is the weighted mean of the direct estimates, and there is none "
            f"for {listing(areas.labels[lacking])}. Fit without it, and use "
            "fit.benchmarked('sample'), which needs no sample in every area."
        )
    in_proportion = pooled and not proportions and _in_proportion(areas, regions)
    weights, source = _of_units(areas) if in_proportion else _of_areas(regions, lacking, pooled)
    if not pooled:
        weights = np.where(regions.by_area(regions.total(lacking.astype(int))) > 0, 0, weights)
    figure, share = _weighted_mean(areas, regions, weights)
    without = regions.total(weights.astype(float)) == 0
    if without.any() and not several:
        raise InputError(f"There is no sample to benchmark to in {listing(labels[without])}.")
    plain = in_proportion and areas.survey_weight is None and not without.any()
    return figure, None if plain else share, source


def survey_figure(areas: AreaTable, regions: Regions, per_unit: bool) -> tuple[Array, Array, str]:
    """The same as `sae.direct` would give it, as far as the areas tell. NaN without a sample.

    That takes the sum of each area's survey weights. Without them it is the figure of
    `sample_figure`, over the sampled areas.
    """
    weights, source = surveyed_sizes(areas), "under its survey weights"
    if weights is None:
        weights = areas.survey_weight
    if weights is None:
        weights, source = _of_areas(regions, _lacking(areas, regions), pooled=True)
        if per_unit and _in_proportion(areas, regions):
            weights, source = _of_units(areas)
    return *_weighted_mean(areas, regions, np.where(_has_direct(areas), weights, 0)), source


def surveyed_sizes(areas: AreaTable) -> Array | None:
    """The areas' populations as the survey estimates them, if the table is from `sae.direct`."""
    column = areas.attributes.get(ESTIMATED_SIZE)
    if column is None or column.dtype.kind not in "iuf":
        return None
    sizes = np.nan_to_num(column.to_numpy(float, na_value=np.nan))
    return sizes if (sizes[_has_direct(areas)] > 0).all() else None


def figure_se(areas: AreaTable, regions: Regions, share: Array) -> Array:
    """Roughly the standard errors of such figures, as (categories, regions)."""
    variance = np.nan_to_num(areas.direct_se.reshape(len(areas), -1).T ** 2)
    return np.sqrt(regions.total(variance * np.nan_to_num(share) ** 2))


def _has_direct(areas: AreaTable) -> Mask:
    return ~np.isnan(areas.direct.reshape(len(areas), -1)[:, 0])


def _lacking(areas: AreaTable, regions: Regions) -> Mask:
    return ~_has_direct(areas) & (regions.weights > 0)


def _of_areas(regions: Regions, lacking: Mask, pooled: bool) -> tuple[Array, str]:
    which = ", over the sampled areas" if pooled and lacking.any() else ""
    return np.where(lacking, 0, regions.weights), f"the mean of its direct estimates{which}"


def _of_units(areas: AreaTable) -> tuple[Array, str]:
    return _sample_size(areas), "the mean of its units"


def _weighted_mean(areas: AreaTable, regions: Regions, weights: Array) -> tuple[Array, Array]:
    """The regions' means of the direct estimates, and each area's share. NaN without weight."""
    total = regions.total(weights.astype(float))
    total = np.where(total == 0, np.nan, total)
    direct = areas.direct.reshape(len(areas), -1)
    sums = [np.bincount(regions.region, weights * np.nan_to_num(values)) for values in direct.T]
    figure = (np.column_stack(sums) / total[:, None]).reshape(-1, *areas.direct.shape[1:])
    return figure, weights / total[regions.region]


def _sample_size(areas: AreaTable) -> Array:
    return areas.n if areas.survey_weight is None else areas.survey_weight


def _in_proportion(areas: AreaTable, regions: Regions) -> bool:
    """Whether the sample could have fallen on the areas as the weights do, by Pearson's test.

    It looks at the design alone, never at the responses.
    """
    size, units = _sample_size(areas).astype(float), regions.total(areas.n.astype(float))
    total = regions.total(size)
    scale = regions.by_area(units / np.where(total > 0, total, 1))
    observed = size * scale
    expected = regions.weights * regions.by_area(units)
    if (observed[expected == 0] > 0).any():
        return False
    used = expected > 0
    freedom = used.sum() - np.count_nonzero(units)
    variance = expected
    if (squares := areas.survey_weight_squares) is not None:
        # A sum of weights varies by its mean times Σw²/Σw. An area that drew only light units by
        # chance would understate that ratio, so the whole sample's is its floor.
        own = squares / np.where(size > 0, size, 1)
        variance = (
            expected * np.where(scale > 0, scale, 1) * np.fmax(own, squares.sum() / size.sum())
        )
    statistic = np.sum((observed[used] - expected[used]) ** 2 / variance[used])
    return freedom < 1 or special.chdtrc(freedom, statistic) >= _LEAST_P_OF_PROPORTIONAL
