"""Four classical estimators of an area's mean from a two-stage sample."""

import numpy as np
import pandas as pd

from sae_pymc._types import Array, Table
from sae_pymc.inputs.frames import require_columns, to_pandas
from sae_pymc.inputs.unit_level import unit_level_data
from sae_pymc.models.mixed_model.data import cells_of_units


def two_stage_estimators(
    data: Table, y: str, *, area: str, cluster: str, population: Table, size: str | None = None
) -> pd.DataFrame:
    """Equations 4.1.4 to 4.1.7 of Datta and Ghosh (1991), which use each area's own sample only.

    They suppose a simple random sample of clusters in each area, and of units in each of those.

    Parameters
    ----------
    data : DataFrame
        A row per sampled unit.
    y, area, cluster : str
        The columns of the response, the area and the cluster within its area.
    population : DataFrame
        A row per cluster, sampled or not.
    size : str, optional
        The column of ``population`` that counts a cluster's units. Without it, a row is a unit.

    Returns
    -------
    DataFrame
        By area, and NaN where there is no sample. ``design_unbiased`` scales the estimated totals
        of the sampled clusters up to all clusters. ``ratio`` is the mean of the clusters' sample
        means, weighted by their sizes. ``expansion`` is the mean of the sampled units. ``royall``
        gives unsampled clusters the unweighted mean of the clusters' sample means.

    Examples
    --------
    >>> clusters = pd.DataFrame({"area": "a", "cluster": [1, 2, 3], "units": [10, 30, 20]})
    >>> sample = pd.DataFrame({"area": "a", "cluster": [1, 2, 2], "y": [3.0, 5.0, 7.0]})
    >>> sae.studies.two_stage_estimators(sample, "y", area="area", cluster="cluster",
    ...                                  population=clusters, size="units").loc["a"].tolist()
    [5.25, 5.25, 5.0, 5.0]
    """
    frame = to_pandas(data)
    require_columns(frame.columns, [y], "data")
    checked = unit_level_data(
        f"`{y}` ~ 1", frame, area=area, population=population, size=size, groups=[cluster]
    )
    cell, sizes = cells_of_units(checked), checked.population.size
    count = np.bincount(cell, minlength=len(sizes))
    sampled = count > 0
    mean = np.bincount(cell, checked.response, len(sizes)) / np.maximum(count, 1)

    def total(values: Array) -> Array:
        return np.bincount(checked.population.area, values)

    visited = np.where(checked.sampled, total(sampled), np.nan)
    covered, estimated = (
        np.where(checked.sampled, total(sizes * sampled), np.nan),
        total(sizes * mean),
    )
    columns = {
        "design_unbiased": total(sizes > 0) / visited * estimated / checked.size,
        "ratio": estimated / covered,
        "expansion": checked.areas.direct,
        "royall": (estimated + total(mean) / visited * (checked.size - covered)) / checked.size,
    }
    return pd.DataFrame(columns, checked.areas.labels)[checked.areas.is_covered]
