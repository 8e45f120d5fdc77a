"""Design-based estimates by area, from survey microdata."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray, Mask, Table
from sae_pymc.errors import InputError, check_choice, listing, warn
from sae_pymc.files.codes import VALUE_LABELS, Shared, codebook
from sae_pymc.files.origin import origin_of
from sae_pymc.inputs import frames, panels
from sae_pymc.inputs.domains import (
    Columns,
    domain_columns,
    domain_of_rows,
    factorize_domains,
    match_domains,
    unique_domains,
)
from sae_pymc.inputs.labels import is_blank
from sae_pymc.inputs.missing_codes import code_warnings
from sae_pymc.inputs.smoothed import ESTIMATED_SIZE
from sae_pymc.inputs.time import is_time, times_if_any
from sae_pymc.inputs.twins import check_areas
from sae_pymc.inputs.unnamed_clusters import suspects
from sae_pymc.survey import svy_samples
from sae_pymc.survey.answers import Answers, read_answers
from sae_pymc.survey.design import LONELY_RULES, Stage, cross, names_in, read_stages
from sae_pymc.survey.variance import Survey

_ZERO_WITHOUT_SAMPLE = ["n", "n_clusters", "effective_n", "effective_successes"]
_WHOLE = "the whole survey"


def direct(
    data: Table,
    y: str,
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
    y : str
        The column to average. For a proportion it holds 0 and 1, or False and True.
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
        left out. If the clusters return over a column of time in `area`, the column
        ``sampling_correlation`` says how the errors correlate.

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
    sample = data if svy_samples.is_svy_sample(data) else None
    if sample is not None:
        given = (weights, strata, clusters, fpc)
        if any(name is not None for name in given) or lonely_cluster != "refuse":
            raise InputError(
                "A svy.Sample carries its own design. Leave out weights, strata, clusters, fpc and "
                "lonely_cluster."
            )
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
    frames.require_columns(frame.columns, names, "data")
    answers = read_answers(
        frame,
        y,
        denominator=denominator,
        weights=weights,
        members=members,
        where=where,
        incomplete=incomplete,
        calibrated=sample is not None,
        areas=domain_of_rows(frame, names),
    )
    for message in code_warnings(y, answers.y):
        warn(message)
    used = answers.used
    codes, rest = _areas(frame, names, used, population)
    sampled, survey_area = np.unique(codes, return_inverse=True)
    labels = pd.Index(domain_of_rows(rest, names))[sampled]
    frames.refuse(np.bincount(survey_area, answers.weight) <= 0, "The weights cancel", labels)

    is_mean = statistic == "mean" and denominator is None
    divisor = np.ones(len(codes)) if is_mean else answers.denominator
    panel = None
    if sample is None:
        stages = read_stages(frame, strata, clusters, fpc, lonely_cluster)
        survey = Survey(answers.y, divisor, answers.weight, survey_area, stages[0].cluster[used])
        se = _taylor(survey, stages, used, lonely_cluster, labels)
        effective_n, used_rows = survey.effective_n, frame if used.all() else frame[used]
        if names_in(clusters, "clusters"):
            panel = panels.lag_correlations(
                used_rows, names, survey.cluster, survey.share * survey.residual
            )
        else:
            design = [*names, y, *names_in(strata, "strata"), *filter(None, [denominator, members])]
            _warn_of_clusters(used_rows, survey, stages[0], design)
    else:
        cluster, alone = svy_samples.first_stage(sample, frame)
        survey = Survey(answers.y, divisor, answers.weight, survey_area, cluster[used])
        se, effective_n = _of_svy_sample(sample, frame, answers, survey, alone[used], labels)
    if (undefined := np.isnan(survey.estimate)).any():
        place = frames.where(undefined, labels)
        warn(f"Column '{denominator}' sums to zero in {place}, so there is no ratio.")
    columns = {
        "n": survey.n,
        "direct": survey.estimate,
        "direct_se": np.where(undefined, np.nan, se),
        "n_clusters": survey.n_clusters,
        "effective_n": effective_n,
    }
    if is_mean and np.isin(answers.y, (0, 1)).all():
        share = survey.estimate.clip(0, 1)
        if (answers.weight > 0).all():  # then only rounding can leave the range
            columns["direct"] = share
        columns["effective_successes"] = share * effective_n
    table = _joined(pd.DataFrame(columns, index=sampled), rest, names)
    if panel is not None and panels.COLUMN not in table:
        table[panels.COLUMN] = panels.as_text(*panel)
    if divisor is not None and ESTIMATED_SIZE not in table:
        table[ESTIMATED_SIZE] = np.bincount(codes, answers.weight * divisor, len(table))
    if area is None:
        table = table.drop(columns=names)
    elif population is None:
        table = table.sort_values(names, key=_sortable, ignore_index=True)
    table.attrs = _value_labels_of_areas(frame, rest, names)
    if answers.notes:
        table.attrs["notes"] = answers.notes
    return table


def _warn_of_clusters(frame: pd.DataFrame, survey: Survey, stage: Stage, used: list[str]) -> None:
    within = cross(survey.area, stage.stratum[survey.cluster])[0]
    for suspect in suspects(frame, survey.residual, None, within, used):
        if suspect.is_plain:
            warn(suspect.warning(), depth=2)
            return


def _value_labels_of_areas(
    frame: pd.DataFrame, rest: pd.DataFrame, names: list[str]
) -> dict[str, Any]:
    """The result keeps its areas' codes, so that it can be joined to a table of either."""
    books = {name: codebook(rest, name) or codebook(frame, name) for name in names}
    books = {name: codebook(rest, name) for name in rest.columns} | books
    books = {name: book for name, book in books.items() if book}
    return {VALUE_LABELS: Shared(books)} if books else {}


def _areas(
    frame: pd.DataFrame, names: list[str], used: Mask, population: Table | None
) -> tuple[IntArray, pd.DataFrame]:
    """The rows of the result, and the one to which each used row belongs.

    A row that is left out needs no area. If it has one, that area is listed without a sample,
    unless there is a population to say which areas exist.
    """
    listed = np.ones(len(frame), dtype=bool) if population is None else used.copy()
    for name in names:
        blank = is_blank(frame[name])
        frames.refuse(
            blank & used,
            f"Column '{name}' of the data has no label",
            origin_of(frame, name),
            "Give those rows an area, or mark the others with where=. If the label is 'NA' or "
            "'None', read the file with sae.read_table, which keeps it.",
        )
        listed &= ~blank
    rows = frame.loc[listed, names]
    codes, labels = factorize_domains(rows, names)
    if population is None:
        check_areas(labels, "data")
        return codes[used[listed]], labels.to_frame(index=False)
    rest = frames.to_pandas(population, "population")
    lacking = [name for name in names if name not in rest.columns]
    if 0 < len(lacking) < len(names):
        unique_domains(rest, [name for name in names if name in rest.columns], "population")
        others = rows[lacking].drop_duplicates().sort_values(lacking, key=_sortable)
        attrs, rest = rest.attrs, rest.merge(others, how="cross")
        rest.attrs = attrs
    known = unique_domains(rest, names, "population")
    return match_domains(labels, known, "Sampled areas", "the population")[codes], rest


def _taylor(
    survey: Survey, stages: list[Stage], used: Mask, lonely_cluster: str, labels: pd.Index
) -> Array:
    parts = [survey.stage_variance(stage, stage.cluster[used], lonely_cluster) for stage in stages]
    se = survey.without_noise(np.sqrt(sum(parts)))
    if survey.denominator is not None:
        # Later stages measure only the variation inside a cluster. That is the whole variance if
        # the cluster was certain to be chosen, and else a small part of it.
        by_chance = stages[0].fraction[stages[0].stratum[survey.cluster]] < 1
        se[(survey.n_clusters == 1) & (np.bincount(survey.area, by_chance) > 0)] = 0
    if (unknown := np.isnan(se) & ~np.isnan(survey.estimate)).any():
        warn(
            f"Every stratum has a single cluster in {frames.where(unknown, labels)}, so there is "
            "no variance to average, and no standard error. lonely_cluster='adjust' gives one.",
            depth=2,
        )
    return se


def _of_svy_sample(
    sample: Any,
    frame: pd.DataFrame,
    answers: Answers,
    survey: Survey,
    alone: Mask,
    labels: pd.Index,
) -> tuple[Array, Array]:
    """The standard errors and effective sizes. ``alone`` marks units of one-cluster strata."""
    one_cluster, calibrated = survey.n_clusters == 1, svy_samples.is_calibrated(sample)
    empty = np.zeros(len(labels), dtype=int)
    if sample.rep_wgts is None:
        se = svy_samples.taylor_standard_error(sample, answers, survey)
        if not calibrated:  # the sample's own rule may find a variance inside such a cluster
            one_cluster &= np.bincount(survey.area, alone) == 0
    else:
        found = svy_samples.replication(sample, frame, answers, survey)
        se, empty, one_cluster = found.se, found.empty, one_cluster | found.one_cluster
    # Calibration shifts the weights inside a cluster, which gives a tiny variance that measures
    # nothing. An uncalibrated total does vary, with the chance that the cluster is in the sample.
    if survey.denominator is not None or calibrated:
        se = np.where(one_cluster, 0.0, se)
    se = survey.without_noise(se)
    if (short := (empty > 0) & (se > 0)).any():
        warn(
            f"Up to {empty[short].max():,} replicate(s) have no sample in "
            f"{frames.where(short, labels)}. They are left out there, which makes those standard "
            "errors somewhat small.",
            depth=2,
        )
    if sample.rep_wgts is None or svy_samples.names_clusters(sample):
        return se, survey.effective_n
    # Replicate weights hide the clusters, which then show in the variances alone.
    of_means, mean_se = survey, se
    if survey.denominator is None:
        of_means = replace(survey, denominator=np.ones(len(survey.y)))
        mean_se = np.where(
            one_cluster, 0, svy_samples.replication(sample, frame, answers, of_means).se
        )
    return se, np.maximum(survey.effective_n / of_means.remaining_design_effect(mean_se), 1)


def _joined(table: pd.DataFrame, rest: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A row for each row of ``rest``, to which the index of ``table`` points."""
    if clashing := [name for name in rest.columns if name in table.columns]:
        raise InputError(
            f"The result needs the column name {listing(clashing)} for itself. Rename yours."
        )
    counts = table.columns.intersection(_ZERO_WITHOUT_SAMPLE)
    whole = table.reindex(rest.index)
    whole[counts] = table[counts].reindex(rest.index, fill_value=0)
    return pd.concat([rest[names], whole, rest.drop(columns=names)], axis=1)


def _sortable(labels: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(labels)
    distinct = pd.Index(distinct.tolist(), name=labels.name, tupleize_cols=False)
    if is_time(distinct) and (times := times_if_any(distinct, labels.dtype)) is not None:
        return pd.Series(times[codes], labels.index)
    return labels.map(str) if labels.dtype == object else labels
