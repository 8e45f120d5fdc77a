"""Signs that a table's estimates share a sample, or a unit, otherwise than its model takes them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sae_pymc._types import Array, Mask
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.random_terms import spelled
from sae_pymc.inputs.stated_correlation import stated_columns

_LEAST_SHARE_OF_NOISE, _MOST_RATIO_OF_SPREADS, _LEAST_SHARE_ALIKE = 0.1, 5.0, 0.8
_FROM_DIRECT = re.compile(r"direct(_.+)|(.+_)direct")


def measured_covariates(names: Sequence[str], frame: pd.DataFrame, sampled: Mask) -> list[str]:
    """A covariate that has a column of standard errors beside it, and owes much to them."""
    for name in names:
        beside = [f"{name}_se", f"se_{name}", f"{name}_direct_se", f"direct_se_{name}"]
        if found := _FROM_DIRECT.fullmatch(name):  # as a merge of two tables calls it
            beside.append(f"{found[2] or ''}direct_se{found[1] or ''}")
        for column in (x for x in beside if x in frame):
            both = frame.loc[sampled, [name, column]].apply(pd.to_numeric, errors="coerce")
            values, errors = both[name].astype(float), both[column].astype(float)
            if 0 < _LEAST_SHARE_OF_NOISE * values.var() < (noise := (errors**2).mean()):
                return [
                    f"The covariate '{name}' is itself an estimate: by '{column}', about "
                    f"{min(noise / values.var(), 1):.0%} of its variance is sampling error. The "
                    "model takes it as exact, and if it is from the same survey the intervals are "
                    "too short. Make it one more outcome: list it in the y of sae.direct, and fit "
                    "correlated(outcome, by=area)."
                ]
    return []


def unstated_correlation(areas: AreaTable, correlated: Sequence[str]) -> list[str]:
    """Outcomes with the same sample sizes, whose errors nobody has said anything of."""
    column, parts = areas.outcome, list(areas.by_outcome.values())
    if len(parts) == 1 or column in (*correlated, *stated_columns(areas)):
        return []
    n = pd.to_numeric(areas.attributes.get("n", pd.Series(areas.n)), errors="coerce").astype(float)
    sizes = pd.Series(n.to_numpy(), areas.labels).where(lambda n: n > 0).unstack(column)
    shared = sizes[sizes.count(axis=1) > 1]
    # A design may give every area the same sample, in two surveys alike.
    if (
        shared.max(axis=1).nunique() < 3
        or np.mean(shared.nunique(axis=1) == 1) < _LEAST_SHARE_ALIKE
    ):
        return []
    return [
        f"Each value of '{column}' has the same sample sizes, as if from one survey. Their "
        "sampling errors are then correlated, and the model takes them as independent. Make the "
        "table in one call of sae.direct with a list in y, or give fay_herriot the result of "
        "sae.sampling_correlation."
    ]


def unlike_outcomes(areas: AreaTable, response: Array) -> list[str]:
    """Outcomes in different units, under an effect that has one variance for all."""
    parts = areas.by_outcome
    if len(parts) == 1:
        return []
    spreads = pd.Series({name: pd.Series(response[rows]).std() for name, rows in parts.items()})
    if not spreads.max() > _MOST_RATIO_OF_SPREADS * spreads.min() > 0:
        return []
    others = spelled(name for name in areas.labels.names if name != areas.outcome)
    return [
        f"The estimates of '{spreads.idxmax()}' spread {spreads.max() / spreads.min():,.0f} times "
        f"as widely as those of '{spreads.idxmin()}', and every effect but correlated() gives the "
        f"outcomes one variance. Use correlated({spelled([areas.outcome])}, by={others}) alone, or "
        "divide each outcome and its errors by its spread."
    ]
