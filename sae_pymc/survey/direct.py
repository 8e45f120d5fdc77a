"""Design-based estimates by area, from survey microdata."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from sae_pymc._types import Array, Table
from sae_pymc.errors import InputError, check_choice, warn
from sae_pymc.inputs import frames, stated_correlation
from sae_pymc.inputs.domains import Columns, domain_columns
from sae_pymc.inputs.outcomes import OUTCOME
from sae_pymc.inputs.smoothed import ESTIMATED_SIZE
from sae_pymc.inputs.unnamed_clusters import suspects
from sae_pymc.numerics.survey_stage import cross
from sae_pymc.survey import svy_samples
from sae_pymc.survey.design import LONELY_RULES, names_in
from sae_pymc.survey.estimates import Estimates, Outcome, svy_sample_in
from sae_pymc.survey.table import joined, sortable, value_labels_of_areas

_WHOLE = "the whole survey"


def direct(
    data: Table,
    y: str | Sequence[str],
    *,
    area: Columns | None,
    weights: str | None = None,
    strata: Columns | None = None,
    clusters: Columns | None = None,
    fpc: Columns | None = None,
    population: Table | None = None,
    incomplete: Literal["refuse", "drop"] = "refuse",
    where: str | None = None,
    statistic: Literal["mean", "total"] = "mean",
    denominator: str | None = None,
    lonely_cluster: Literal["refuse", "certainty", "adjust", "average"] = "refuse",
    members: str | None = None,
) -> pd.DataFrame:
    """Estimate each area's mean, total or ratio from its own sample, under the survey's design.

    The estimate is the weighted (Hájek) mean, unless another is asked for. Its variance is the
    Taylor linearization with each area a domain of the whole sample, as R's ``svyby`` gives it
    with ``svymean``, ``svytotal`` or ``svyratio``.

    Parameters
    ----------
    data : DataFrame or svy.Sample
        A row per sampled unit. A sample of the `svy` library brings its own design: use one for
        replicate weights or calibration.
    y : str or list of str
        The column to average. For a proportion it holds 0 and 1, or False and True. A list of
        columns gives several outcomes, and so does a column of words: the share of each.
    area : str, list of str or None
        The column of areas, or several such as ``["county", "year"]``. None gives one row, for
        the whole survey.
    weights : str
        The column of survey weights; required with a frame. A unit of weight zero stays in the
        design but in no estimate.
    strata : str or list of str, optional
        The column of strata, or several whose combinations are the strata.
    clusters : str or list of str, optional
        The column of first-stage clusters, or a column for each stage, the first stage first.
        Labels may repeat from one stratum to the next. As in R, a later stage adds to the
        variance only if it has an `fpc`.
    fpc : str or list of str, optional
        The column with the number of clusters (or of units, without `clusters`) in the
        population of each stratum, or such a column for each stage. If no value exceeds 1, they
        are sampling fractions.
    population : DataFrame, optional
        A row for every area, sampled or not. The result then has these rows in this order, with
        all their columns, so that it can go straight into a model. With several area columns it
        may lack some: a row per county is repeated for each year of the sample.
    incomplete : {"refuse", "drop"}
        What to do with a row that has no value of `y`, `denominator` or `where`. "drop" leaves
        it out of the estimates and keeps it in the design, as R's ``na.rm`` does, and warns.
    where : str, optional
        A column of True and False, or 1 and 0, that marks a subpopulation. The other rows stay in
        the design, as in R's ``subset``, and need no answer, area or weight.
    statistic : {"mean", "total"}
        The weighted mean of `y`, or its weighted sum.
    denominator : str, optional
        A column by whose weighted total that of `y` is divided.
    lonely_cluster : {"refuse", "certainty", "adjust", "average"}
        For a stratum with one sampled cluster, as R's ``survey.lonely.psu``: it adds no variance
        ("certainty"), the square of its cluster's linearized total ("adjust"), or the average
        variance of the area's other strata ("average").
    members : str, optional
        The column of household sizes, to count people from a file of households. Each member has
        the household's weight and its value of `y`. ``n`` still counts the households.

    Returns
    -------
    DataFrame
        A row per area: the area, ``n``, ``direct``, ``direct_se``, ``n_clusters`` (equal to ``n``
        without clusters), ``effective_n``, and for a proportion ``effective_successes``. An
        area without sample has counts of zero, and NaN in ``direct`` and ``direct_se``.
        ``estimated_size`` is the sum of the area's weights, times any `members` and
        `denominator`; a table of totals lacks it. ``attrs["notes"]`` counts the rows that were
        left out.

        With several outcomes there is a column ``outcome``, and a row for each area and outcome.
        Then, and if the clusters return over a column of time in `area`, the column
        ``sampling_correlation`` says how the errors correlate, and `fay_herriot` allows for it.

    Warns
    -----
    FitWarning
        If `clusters` is not given, and another column looks like them.

    Notes
    -----
    ``direct_se`` is exactly zero where the sample shows no variation: one unit, one cluster or
    equal values. That is no sign of precision; see `smooth_variances`.

    ``effective_n`` is the size of a simple random sample that is as precise. It allows for
    unequal weights and for clusters, with one within-cluster correlation for the whole survey,
    and takes no credit for strata or `fpc`. Unlike p(1 − p) / ``direct_se``², it is stable in
    small samples, and lies above 0 and at most at ``n``.

    Examples
    --------
    >>> schools, counties = sae.datasets.california_schools()
    >>> table = sae.direct(
    ...     schools, "api00", area="cname", weights="pw", strata="stype", fpc="fpc",
    ...     population=counties[["cname", "api99"]],
    ... )
    >>> table[["cname", "n", "direct", "direct_se", "api99"]].head(4).round(1)
           cname  n  direct  direct_se  api99
    0    Alameda  6   695.2       51.3  651.7
    1     Amador  1   743.0        0.0  727.4
    2      Butte  1   627.0        0.0  620.2
    3  Calaveras  0     NaN        NaN  688.8
    """
    check_choice("incomplete", incomplete, ("refuse", "drop"))
    check_choice("statistic", statistic, ("mean", "total"))
    check_choice("lonely_cluster", lonely_cluster, LONELY_RULES)
    if denominator is not None and statistic == "total":
        raise InputError("A ratio is no total. Leave out denominator= or statistic='total'.")
    rule = None if lonely_cluster == "refuse" else lonely_cluster
    if (sample := svy_sample_in(data, weights, strata, clusters, fpc, rule)) is not None:
        data, weights = sample.data, sample.design.wgt
    elif weights is None:
        raise InputError(
            "Name the column of survey weights with weights=. If all units had the same chance "
            'of selection, pass data.assign(weight=1) and weights="weight".'
        )
    frame, names = frames.to_pandas(data), domain_columns(_WHOLE if area is None else area)
    if area is None:
        if population is not None:
            raise InputError("The whole survey is one row. Leave out population=, or name area=.")
        frame = frame.assign(**{_WHOLE: _WHOLE})
    is_mean = statistic == "mean" and denominator is None
    estimates = Estimates.read(
        frame, y, names, sample=sample, weights=weights, strata=strata, clusters=clusters, fpc=fpc,
        population=population, incomplete=incomplete, where=where, denominator=denominator,
        members=members, is_mean=is_mean, lonely_cluster=lonely_cluster,
    )  # fmt: skip
    has_clusters = bool(
        names_in(clusters, "clusters") if sample is None else svy_samples.names_clusters(sample)
    )
    if sample is None and not has_clusters:
        design = [*names, *domain_columns(y), *names_in(strata, "strata"), denominator, members]
        _warn_of_clusters(estimates, list(filter(None, design)))
    stated = _stated_correlation(estimates, has_clusters)
    tables = [
        _table(estimates, outcome, own, is_mean, denominator)
        for outcome, own in zip(estimates.outcomes, stated, strict=True)
    ]
    table = pd.concat(tables).sort_index(kind="stable")
    if area is None:
        table = table.drop(columns=names)
    elif population is None:
        table = table.sort_values(names, key=sortable, kind="stable")
    table = table.reset_index(drop=True)
    table.attrs = value_labels_of_areas(frame, estimates.table, names)
    if notes := [note for outcome in estimates.outcomes for note in outcome.answers.notes]:
        table.attrs["notes"] = list(dict.fromkeys(notes))
    return table


def _table(
    estimates: Estimates,
    outcome: Outcome,
    stated: Array | None,
    is_mean: bool,
    denominator: str | None,
) -> pd.DataFrame:
    """A row for every domain."""
    survey, (se, effective_n) = outcome.survey, estimates.precision(outcome)
    if (undefined := np.isnan(survey.estimate)).any():
        place = frames.where(undefined, outcome.labels)
        warn(f"Column '{denominator}' sums to zero in {place}, so there is no ratio.", depth=3)
    columns = {
        "n": survey.n,
        "direct": survey.estimate,
        "direct_se": np.where(undefined, np.nan, se),
        "n_clusters": survey.n_clusters,
        "effective_n": effective_n,
    }
    if is_mean and np.isin(survey.y, (0, 1)).all():
        share = survey.estimate.clip(0, 1)
        if (survey.weight > 0).all():  # then only rounding can leave the range
            columns["direct"] = share
        columns["effective_successes"] = share * effective_n
    own = pd.DataFrame(columns, index=outcome.sampled)
    table = joined(own, estimates.table, estimates.names, outcome.name)
    if stated is not None and stated_correlation.COLUMN not in table:
        table[stated_correlation.COLUMN] = stated
    if survey.denominator is not None and ESTIMATED_SIZE not in table:
        people = survey.weight * survey.denominator
        table[ESTIMATED_SIZE] = np.bincount(outcome.sampled[survey.area], people, len(table))
    return table


def _stated_correlation(estimates: Estimates, has_clusters: bool) -> list[Array | None]:
    """For each outcome, the column that says how the errors correlate; None if they do not."""
    count, rows = len(estimates.outcomes), len(estimates.table)
    over_time = None
    if has_clusters and (panel := estimates.found_panel()) is not None:
        over_time = stated_correlation.as_text(panel.time, panel.step, panel.lags)
    if count == 1:
        return [over_time]
    lines = stated_correlation.as_text(OUTCOME, np.arange(count), estimates.between_outcomes())
    if over_time is None:
        return [np.full(rows, line) for line in lines]
    return [np.char.add(f"{line}; ", over_time) for line in lines]


def _warn_of_clusters(estimates: Estimates, used: list[str]) -> None:
    for outcome in estimates.outcomes:
        survey, rows = outcome.survey, outcome.answers.used
        within = cross(survey.area, estimates.stages[0].stratum[survey.cluster])[0]
        frame = estimates.frame if rows.all() else estimates.frame[rows]
        for suspect in suspects(frame, survey.residual, None, within, used):
            if suspect.is_plain:
                warn(suspect.warning(), depth=2)
                return
