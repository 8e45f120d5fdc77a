"""Checks of a fit, each with its finding and a sentence on how to read it."""

import textwrap
from dataclasses import dataclass, field, replace
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sae_pymc._runtime.threads import map_threads
from sae_pymc._types import Array, Mask
from sae_pymc.errors import InputError, listing, rounded
from sae_pymc.results.checks import agreement
from sae_pymc.results.checks.agreement import Z_95
from sae_pymc.results.checks.comparison import loo_residuals
from sae_pymc.results.checks.convergence import LEAST_ESS, MOST_R_HAT, convergence, sampler_trouble
from sae_pymc.results.record import Record
from sae_pymc.results.rows import row_names, row_positions

# Four tests run on every fit, and at 5% each they would cry wolf too often.
_SIGNIFICANCE = 0.01
_FEWEST_AREAS = 5
_MOST_REWEIGHTED = 5000

_READINGS = {
    "convergence": (
        f"The chains must agree (R-hat at most {MOST_R_HAT}) and be long enough (an effective "
        f"size of {LEAST_ESS} or more), or the numbers depend on the seed."
    ),
    "survey": (
        "Every fit is set beside its own survey, and its input searched for what cannot be meant. "
        "Of all the checks, this one tells a wrong table from a sound one."
    ),
    "precision": (
        "Below 1, the model's intervals are shorter than the direct ones, a gain that is real "
        "only if the model is right."
    ),
    "bias": (
        "Direct estimates are noisy but unbiased, so a small p-value means that the model runs "
        "too high or too low, or pulls the extremes in too far. Under a unit-level model they are "
        "first poststratified: corrected for how the sample's covariates differ from the "
        "population's."
    ),
    "goodness of fit": (
        "A sum well above the degrees of freedom means that model and direct estimates differ by "
        "more than their errors allow; a sum below them is usual, as both use the same sample."
    ),
    "coverage": (
        "The two intervals are sized to miss each other in at most 5% of areas, so more misses "
        "mean that the model is off or that the standard errors are too small."
    ),
    "residuals": (
        "Each observation is predicted from all the others: about 5% should lie beyond ±1.96, and "
        "one far out is an error in the data or an outlier that the model does not allow for."
    ),
}


class Check(NamedTuple):
    status: str
    value: float
    p_value: float
    finding: str


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """The checks of a fit. Print it, or show it in a notebook, to read them.

    Attributes
    ----------
    checks : DataFrame
        A row per check: ``status`` ("ok", "look" or "not run"), its main figure as ``value``,
        ``p_value`` where it is a test, the ``finding`` in words, and a ``reading`` that says
        what it means.
    residuals : Series
        Leave-one-out residuals as normal scores, indexed by area: one per sampled area, or per
        unit in the order of the sample. Empty where the check was not run.
    tables : dict
        The tables of a model's own checks, under their names in ``checks``.
    """

    checks: pd.DataFrame
    residuals: pd.Series
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def __repr__(self) -> str:
        paragraph = textwrap.TextWrapper(88, initial_indent="  ", subsequent_indent="  ").fill
        lines = []
        for check in self.checks.itertuples():
            lines += [f"{check.Index.capitalize()}: {check.status}", paragraph(check.finding)]
            if check.Index in self.tables:
                table = self.tables[check.Index].to_string(float_format=lambda x: rounded(x, 4))
                lines.append(textwrap.indent(table, "    "))
            if check.reading:
                lines.append(paragraph(f"({check.reading})"))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        left = 'style="text-align: left; vertical-align: top"'
        tables = {name: table.to_html(border=0) for name, table in self.tables.items()}
        rows = "".join(
            f"<tr><th {left}>{check.Index.capitalize()}</th><td {left}>{check.status}</td>"
            f"<td {left}>{escape(check.finding)}{tables.get(check.Index, '<br>')}"
            f"<small>{escape(check.reading)}</small></td></tr>"
            for check in self.checks.itertuples()
        )
        return f"<table>{rows}</table>"


def diagnose(record: Record, table: pd.DataFrame) -> Diagnostics:
    """Run every check. ``table`` holds the record's estimates of means."""
    try:
        values = residuals(record, table.index)
        of_residuals = _residuals(values, survey_weights(record))
    except InputError as reason:
        values = pd.Series(np.empty(0), table.index[:0], name="residual")
        of_residuals = not_run(str(reason))
    areas, own_precision = record.areas, _precision(record, table)
    table = table.assign(drawn=areas.independent_n.repeat(_width(record)))
    if areas.adjusted_direct is not None:
        table = table.assign(sampled=table["direct"], direct=areas.adjusted_direct.ravel())
    scores, freedom = _scores(record, table)
    checks = {
        **checks_of_the_whole(record),
        "precision": own_precision,
        "bias": _bias(record, table),
        "goodness of fit": _goodness_of_fit(scores, freedom),
        "coverage": _coverage(scores),
        "residuals": of_residuals,
    }
    frame = pd.DataFrame(list(checks.values()), pd.Index(list(checks), name="check"))
    return Diagnostics(frame.assign(reading=pd.Series(_READINGS)), values)


def checks_of_the_whole(record: Record) -> dict[str, Check]:
    """The checks that are of all the draws and warnings, and of no table."""
    return {"convergence": _convergence(record), "survey": _survey(record)}


def residuals(record: Record, index: pd.Index) -> pd.Series:
    """Leave-one-out residuals under the labels of ``index``, which is that of the estimates."""
    likelihood = record.likelihood
    if likelihood is None or record.no_comparison:
        raise InputError(record.no_comparison)
    count = len(likelihood.area)
    if count <= _MOST_REWEIGHTED:
        values = loo_residuals(record if count <= 500 else _thinned(record, 1000))
    else:
        # One among so many barely moves the parameters, so their draws need no reweighting.
        samples = _thinned(record, int(np.clip(5e6 / count, 20, 400))).samples
        blocks = likelihood.row_blocks(len(samples["area_mean"]))
        shared = likelihood.prepared(samples)
        values = np.concatenate(
            map_threads(lambda i: likelihood.standardized(shared, blocks[i]).mean(0), len(blocks))
        )
    rows = row_positions(record.areas).reshape(len(record.areas), -1)[likelihood.area]
    return pd.Series(values.ravel(), index[rows.ravel()], name="residual")


def survey_weights(record: Record) -> Array | None:
    """The weight of each of the `residuals`; None in an unweighted fit."""
    if record.likelihood is None or (weights := record.likelihood.survey_weights()) is None:
        return None
    return weights.repeat(record.likelihood.observed[0].size)


def _thinned(record: Record, draws: int) -> Record:
    sizes = record.posterior.sizes
    step = max(1, sizes["chain"] * sizes["draw"] // draws)
    return replace(record, posterior=record.posterior.isel(draw=slice(None, None, step)))


def not_run(reason: str) -> Check:
    return Check("not run", np.nan, np.nan, reason)


def judged(value: float, p_value: float, finding: str, details: str = "") -> Check:
    chance = f"p = {p_value:.{3 if p_value < 0.1 else 2}f}"
    chance = "p < 0.001" if p_value < 0.001 else "p > 0.99" if p_value > 0.99 else chance
    status = "look" if p_value < _SIGNIFICANCE else "ok"
    return Check(status, value, p_value, f"{finding}; {chance}.{details}")


def _convergence(record: Record) -> Check:
    draws = record.posterior.sizes["chain"] * record.posterior.sizes["draw"]
    if record.independent:
        finding = f"The {draws:,} draws are independent, so there is no chain to converge."
        return Check("ok", np.nan, np.nan, finding)
    found = convergence(record)
    r_hat, ess = found["r_hat"].max(), found["ess_bulk"].min()
    trouble = sampler_trouble(record)
    sound = r_hat <= MOST_R_HAT and ess >= LEAST_ESS
    finding = " ".join(trouble) or (
        f"The largest R-hat is {r_hat:.3f}, and the smallest effective size {ess:,.0f} of "
        f"{draws:,} draws."
    )
    return Check("ok" if sound and not trouble else "look", r_hat, np.nan, finding)


def _survey(record: Record) -> Check:
    trouble = sampler_trouble(record)
    if found := [text for text in record.warnings if text not in trouble]:
        return Check("look", len(found), np.nan, " ".join(found))
    return Check("ok", 0, np.nan, "The fit has no warning about its input or its results.")


def _precision(record: Record, table: pd.DataFrame) -> Check:
    ratio = (table["sd"] / table["direct_se"])[table["direct_se"] > 0]
    if ratio.empty:
        return not_run("No direct estimate has a standard error above zero.")
    median = float(ratio.median())
    finding = (
        f"At the median, the model's sd is {median:.2f} times the direct standard error. It is "
        f"the smaller of the two in {(ratio < 1).sum():,} of {len(ratio):,} estimates."
    )
    if others := len(table) - len(ratio):
        finding += f" No direct standard error to compare with: {others:,} more."
    if record.likelihood is not None and record.likelihood.per_unit:
        # The median of a standard error from n units lies below the true one, by a known factor.
        freedom = record.areas.independent_n.repeat(_width(record))[table["direct_se"] > 0] - 1
        ratio = ratio * np.sqrt(special.chdtri(freedom, 0.5) / freedom)
        if median > 1 >= ratio.median():
            finding += " Standard errors from so few units tend to be too small by that much."
        on_average = np.hypot.reduce(table.loc[ratio.index, ["sd", "direct_se"]].to_numpy())
        if ratio.median() > 1 > on_average[0] / on_average[1]:
            finding += (
                " In skewed data most standard errors are too small and a few very large: in "
                f"root mean square, the ratio is {on_average[0] / on_average[1]:.2f}."
            )
            return Check("ok", median, np.nan, finding)
    # Monte Carlo error alone can carry the ratio of a model that changes nothing above 1.
    return Check("ok" if ratio.median() <= 1.02 else "look", median, np.nan, finding)


def _width(record: Record) -> int:
    return 1 if record.areas.categories is None else len(record.areas.categories)


def _in_fit(record: Record, table: pd.DataFrame) -> Mask:
    """The rows whose direct estimate the model saw, and whose own estimate is not a known value."""
    seen = np.zeros(len(record.areas), dtype=bool)
    if record.likelihood is None:  # the user changed the model
        seen[:] = np.isfinite(record.areas.direct_se).reshape(len(seen), -1).any(axis=1)
    else:
        seen[record.likelihood.area] = True
    sd, direct = table["sd"].to_numpy(), table["direct"].to_numpy()
    return np.repeat(seen, _width(record)) & np.isfinite(direct + sd) & (sd > 1e-9 * np.abs(direct))


def _bias(record: Record, table: pd.DataFrame) -> Check:
    if record.likelihood is not None and np.isnan(record.likelihood.observed).any():
        return not_run("Some counts are withheld for their size, so the others are no fair sample.")
    used = _in_fit(record, table)
    direct, estimate, sd = (table[name].to_numpy()[used] for name in ("direct", "estimate", "sd"))
    area = np.flatnonzero(used) // _width(record)
    if len(np.unique(area)) < _FEWEST_AREAS:
        return not_run(f"It needs {_FEWEST_AREAS} areas with a direct estimate.")
    if np.ptp(estimate) <= 1e-9 * sd.max():
        return not_run("The model gives every area the same estimate.")
    line = agreement.bias(direct, estimate, sd, area)
    slope = (
        f"line of direct on model estimates has slope {line.slope:.2f}, where a sound model gives "
        f"about {line.expected_slope:.2f}"
    )
    if record.areas.categories is not None:
        return judged(line.slope, line.p_value, f"The {slope}")
    gap = estimate.mean() - direct.mean()
    level = (
        f"model runs {rounded(abs(gap), 2)} {'higher' if gap > 0 else 'lower'} than the direct "
        "estimates on average"
    )
    first, second = (level, slope) if line.level_is_worse else (slope, level)
    return judged(line.slope, line.p_value, f"The {first}", f" The {second}.")


def _scores(record: Record, table: pd.DataFrame) -> tuple[pd.Series, float]:
    """Direct less model estimates as normal scores, and the degrees of freedom in each."""
    table = table[_in_fit(record, table)]
    n, direct, se, estimate, sd = (
        table[name].to_numpy(dtype=float)
        for name in ("drawn", "direct", "direct_se", "estimate", "sd")
    )
    if _is_binomial(table.get("sampled", table["direct"]).to_numpy(), se, n):
        # A count that is low by chance has too small an error of its own, and zero has none.
        se = np.fmax(se, np.sqrt(np.clip(estimate * (1 - estimate), 0, None) / n))
    used = se > 0
    # A changed model no longer says whether it has units, and Student's tails are the safe side.
    may_have_units = record.likelihood is None or record.likelihood.per_unit
    freedom = n[used] - 1 if may_have_units and (n[used] > 1).all() else None
    scores = agreement.standardized_differences(
        direct[used], se[used], estimate[used], sd[used], freedom
    )
    width = _width(record)
    return pd.Series(scores, table.index[used]), max(width - 1, 1) / width


def _is_binomial(direct: Array, se: Array, n: Array) -> bool:
    """Whether the standard errors are just √(p (1 − p) / n)."""
    with np.errstate(all="ignore"):
        plain = np.sqrt(direct * (1 - direct) / n)
    return bool(np.allclose(np.nan_to_num(se), plain, rtol=1e-6, atol=0))


def _goodness_of_fit(scores: pd.Series, freedom: float) -> Check:
    if len(scores) < _FEWEST_AREAS:
        return not_run(f"It needs {_FEWEST_AREAS} direct estimates with a standard error.")
    wald, degrees = freedom * float(scores @ scores), freedom * len(scores)
    finding = (
        f"The squared standardized differences between direct and model estimates sum to "
        f"{wald:,.1f}, on {degrees:,.0f} degrees of freedom"
    )
    return judged(wald, float(special.chdtrc(degrees, wald)), finding)


def _coverage(scores: pd.Series) -> Check:
    if len(scores) < _FEWEST_AREAS:
        return not_run(f"It needs {_FEWEST_AREAS} direct estimates with a standard error.")
    misses = _beyond(scores, Z_95)
    share = len(misses) / len(scores)
    finding = (
        f"The direct and model intervals miss each other in {len(misses):,} of {len(scores):,} "
        f"estimates, or {share:.1%}"
    )
    details = f" Furthest apart: {listing(row_names(misses.index[:3]))}." if len(misses) else ""
    return judged(share, agreement.excess_p_value(len(misses), len(scores)), finding, details)


def _residuals(values: pd.Series, weights: Array | None = None) -> Check:
    known = values.notna().to_numpy()
    values, weights = values[known], None if weights is None else weights[known]
    count, worst = len(values), int(np.argmax(np.abs(values.to_numpy())))
    beyond = np.abs(values.to_numpy()) > Z_95
    outside, rate = int(beyond.sum()), float(np.average(beyond, weights=weights))
    worth = count if weights is None else round(weights.sum() ** 2 / (weights @ weights))
    # Among a million units, a share of 5.1% is significant and of no consequence.
    too_many = agreement.excess_p_value(round(rate * worth), worth) if rate > 0.06 else 1.0
    too_far, skewed = agreement.largest_p_value(values.to_numpy())
    in_percent = f"{rate:.1%}" if weights is None else f"{rate:.1%} by weight"
    share = f"{outside:,} of {count:,} leave-one-out residuals, or {in_percent}, lie beyond ±1.96"
    largest = (
        f"The largest residual is {values.iloc[worst]:.1f}, in "
        f"{listing(row_names(values.index[[worst]]))}"
    )
    first, second = (largest, share) if too_far < too_many else (share, largest)
    details = f" {second}."
    if skewed:
        details += " They are skewed as a whole, so the largest is judged against the next ones."
    return judged(rate, min(1.0, 2 * min(too_many, too_far)), first, details)


def _beyond(scores: pd.Series, limit: float) -> pd.Series:
    """The scores that exceed ``limit`` in size, the largest first."""
    size = scores.abs()
    return size[size > limit].sort_values(ascending=False)
