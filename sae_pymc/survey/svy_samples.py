"""Samples of the `svy` library, which bring replicate weights, calibration and their own rules."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array
from sae_pymc.errors import InputError
from sae_pymc.files.origin import Origin
from sae_pymc.inputs import frames
from sae_pymc.numerics.survey_stage import Stage, cross
from sae_pymc.survey.answers import Answers
from sae_pymc.survey.design import combinations, names_in
from sae_pymc.survey.replicates import Replication, replicate
from sae_pymc.survey.variance import Survey


def is_svy_sample(data: object) -> bool:
    svy = sys.modules.get("svy")  # whoever holds a sample has imported it
    return svy is not None and isinstance(data, svy.Sample)


def is_calibrated(sample: Any) -> bool:
    return getattr(sample.design, "wgt_adjustment", None) is not None


def names_clusters(sample: Any) -> bool:
    return sample.design.psu is not None


def first_stage(sample: Any, frame: pd.DataFrame) -> Stage:
    """In `svy`, several columns make up one label. They are not stages."""
    stratum = combinations(frame, names_in(sample.design.stratum, "stratum"))
    columns = names_in(sample.design.psu, "psu")
    own = combinations(frame, columns) if columns else np.arange(len(frame))
    cluster, cluster_stratum, _ = cross(stratum, own)
    return Stage.with_replacement(cluster, cluster_stratum)


def replication(sample: Any, frame: pd.DataFrame, answers: Answers, survey: Survey) -> Replication:
    """A row that is left out of the estimate is left out of every replicate too."""
    names = sample.rep_wgts.columns_from_data(list(frame.columns))
    used = answers.used
    rows = Origin("the sample", np.flatnonzero(used) + 1)
    weights = (frames.numbers(frame.loc[used, [x]], x, rows) * answers.members for x in names)
    return replicate(survey, weights, np.array(sample.rep_wgts.coefficients(), dtype=float))


def taylor_standard_error(sample: Any, answers: Answers, survey: Survey) -> Array:
    """Ask `svy`, which allows for calibration. The rows left out make a domain of their own."""
    import polars

    def column(name: str, values: Array, filler: float) -> Any:
        whole = np.full(len(answers.used), filler, dtype=values.dtype)
        whole[answers.used] = values
        return polars.Series(f"sae_pymc_{name}", whole)

    added = [column("area", survey.area, -1), column("y", survey.y * answers.members, 0)]
    statistic = "total"
    if survey.denominator is not None:
        denominator = survey.denominator * answers.members
        statistic = "mean" if (denominator == 1).all() else "ratio"
        if statistic == "ratio":
            added.append(column("denominator", denominator, 1))
    by, *variables = (series.name for series in added)
    try:
        estimation = sample.clone(data=sample.data.with_columns(added)).estimation
        found = getattr(estimation, statistic)(*variables, by=by, method="taylor", drop_nulls=True)
    except sys.modules["svy"].errors.SvyError as error:
        raise InputError(f"svy cannot estimate from this sample. {error}") from None
    se = {int(row.by_level[0]): row.se for row in found.estimates}
    return np.array([se[area] for area in range(len(survey.n))], dtype=float)
