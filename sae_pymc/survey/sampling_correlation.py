"""`sampling_correlation`, which estimates the argument of that name from a survey."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from sae_pymc._types import Table
from sae_pymc.errors import InputError
from sae_pymc.inputs import frames
from sae_pymc.inputs.domains import Columns, domain_columns
from sae_pymc.inputs.outcomes import OUTCOME
from sae_pymc.survey import svy_samples
from sae_pymc.survey.design import names_in
from sae_pymc.survey.estimates import Estimates, svy_sample_in


def sampling_correlation(
    data: Table,
    y: str | Sequence[str],
    *,
    area: Columns,
    over: str | None = None,
    weights: str | None = None,
    strata: Columns | None = None,
    clusters: Columns | None = None,
) -> dict[str, Any]:
    """Estimate how an area's sampling errors correlate, between outcomes and over time.

    Each area's covariances are the design's, by Taylor linearization. They are too noisy to use
    alone, so they are pooled over the areas, with each cluster counting alike. A table from
    `direct` carries the same figures, and `fay_herriot` takes them from there.

    Parameters
    ----------
    data : DataFrame or svy.Sample
        A row per sampled unit, and in a panel per unit and time.
    y : str or list of str
        The outcome, a list of outcomes, or a column of categories. A row without an answer is left
        out of that outcome, with a warning.
    area : str or list of str
        The column or columns that name an area. ``over`` may be among them.
    over : str, optional
        The column of time, in a panel.
    weights, strata, clusters : str, optional
        As in `direct`. Without weights all units count alike. In a panel, ``clusters`` says who
        returns: if the survey has no clusters, name the column that identifies a unit. A stratum
        with one cluster is treated as by ``lonely_cluster="adjust"``.

    Returns
    -------
    dict
        What ``fay_herriot(sampling_correlation=)`` takes: under "outcome" a labelled matrix, and
        under ``over`` the correlations at lags 1, 2 and so on. Together they multiply.

    Examples
    --------
    >>> schools, _ = sae.datasets.california_schools()
    >>> found = sae.sampling_correlation(schools, ["api00", "meals"], area="cname", weights="pw",
    ...                                  strata="stype")
    >>> found["outcome"].loc["api00", "meals"].round(2).item()
    -0.83
    """
    has_clusters = bool(names_in(clusters, "clusters"))
    if (sample := svy_sample_in(data, weights, strata, clusters)) is not None:
        data, weights = sample.data, sample.design.wgt
        has_clusters = svy_samples.names_clusters(sample)
    times = [] if over is None else domain_columns([over], "over")
    names = list(dict.fromkeys([*domain_columns(area), *times]))
    if times and not has_clusters:
        raise InputError(
            f"To follow the sample over '{over}', say who returns: give clusters= the column of "
            "the clusters, or that which identifies a household or a person."
        )
    estimates = Estimates.read(
        frames.to_pandas(data), y, names, sample=sample, weights=weights, strata=strata,
        clusters=clusters, incomplete="drop", lonely_cluster="adjust",
    )  # fmt: skip
    found: dict[str, Any] = {}
    if len(estimates.outcomes) > 1:
        labels = pd.Index([outcome.name for outcome in estimates.outcomes], name=OUTCOME)
        found[OUTCOME] = pd.DataFrame(estimates.between_outcomes(), labels, labels)
    elif over is None:
        raise InputError(
            "One outcome at one time has nothing to correlate with. List several columns in y, or "
            "name a panel's column of time with over=."
        )
    if not estimates.totals.of_outcomes.any():
        raise InputError("No area has two clusters or units that differ, so none has a variance.")
    if over is not None:
        if not len(lags := estimates.panel(over).lags):
            raise InputError(
                f"No cluster is in the same area and stratum at two values of '{over}'. If the "
                f"sample is a panel, the strata must not hold '{over}', and a cluster must keep "
                "its label."
            )
        found[over] = lags.tolist()
    return found
