"""The empirical Bayes estimator that Arima, Datta and Liseo (2012) compare against."""

import numpy as np
import pandas as pd

from sae_pymc._types import Array, Table
from sae_pymc.errors import InputError
from sae_pymc.inputs.unit_level import unit_level_data
from sae_pymc.models.measurement_error.data import paired_sample
from sae_pymc.models.measurement_error.normal_parts import PairedSample


def measurement_empirical_bayes(
    formula: str, data: Table, *, area: str, population: Table, size: str | None = None
) -> pd.DataFrame:
    """Predict area means by equation 4 of Arima, Datta and Liseo (2012).

    They credit it to Ghosh, Sinha and Kim. Each sample mean is shrunk towards the overall one, by
    a factor from a one-way analysis of variance. The covariate cancels out of the predictions and
    serves only the coefficients. No standard error comes with it.

    Parameters
    ----------
    formula, data, area, population, size
        As in `measurement_error`.

    Returns
    -------
    DataFrame
        ``estimate`` and ``shrinkage``, by area. ``attrs["coefficients"]`` holds the line,
        corrected for attenuation. It is NaN if the covariate varies no more between areas than
        its error explains.

    Examples
    --------
    >>> segments, counties = sae.datasets.iowa_crops()
    >>> table = sae.studies.measurement_empirical_bayes(
    ...     "soybeans ~ soybean_pixels", segments,
    ...     area="county", population=counties, size="segments")
    >>> table.loc["Cerro Gordo"].round(2).tolist()
    [64.39, 0.65]
    """
    checked = unit_level_data(
        formula, data, area=area, population=population, size=size, sizes_only=True
    )
    sample = paired_sample(checked)
    if np.count_nonzero(sample.count) < 2:
        raise InputError("An analysis of variance needs two sampled areas or more.")
    estimate, shrinkage = equation_4(sample)
    table = pd.DataFrame({"estimate": estimate, "shrinkage": shrinkage}, checked.areas.labels)
    table = table[checked.areas.is_covered]
    table.attrs["coefficients"] = dict(zip(checked.terms, _line(sample), strict=True))
    return table


def equation_4(sample: PairedSample) -> tuple[Array, Array]:
    """Each area's estimate and shrinkage."""
    count, units, areas = sample.count, sample.count.sum(), np.count_nonzero(sample.count)
    overall = count @ sample.y / units
    within = sample.y_squares / (units - areas)
    excess = count @ (sample.y - overall) ** 2 - (areas - 1) * within
    between = max(0.0, excess / (units - count @ count / units))
    shrinkage = within / (within + count * between)
    return sample.y + (1 - count / sample.size) * shrinkage * (overall - sample.y), shrinkage


def _line(sample: PairedSample) -> tuple[float, float]:
    count, units, areas = sample.count, sample.count.sum(), np.count_nonzero(sample.count)
    y, x = count @ sample.y / units, count @ sample.x / units
    excess = count @ (sample.x - x) ** 2 - (areas - 1) * sample.x_squares / (units - areas)
    slope = count @ ((sample.y - y) * (sample.x - x)) / excess if excess > 0 else np.nan
    return float(y - slope * x), float(slope)
