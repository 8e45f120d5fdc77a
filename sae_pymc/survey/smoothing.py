"""A generalized variance function: sampling variances predicted from sample sizes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize

from sae_pymc._types import Array, IntArray, Mask, Table
from sae_pymc.errors import InputError, check_choice
from sae_pymc.inputs.design_matrices import Design, check_rank
from sae_pymc.inputs.domains import Columns, domain_columns, unique_domains
from sae_pymc.inputs.formulas import parse_formula
from sae_pymc.inputs.frames import nonnegative, numbers, refuse, to_pandas
from sae_pymc.inputs.outcomes import OUTCOME, about, rows_by_outcome
from sae_pymc.inputs.sampling_errors import check_range, read_variances
from sae_pymc.inputs.smoothed import DIRECT_COLUMNS, ON_SCALE, SMOOTHED, UNSMOOTHED
from sae_pymc.numerics.scales import TRANSFORMS

_POWER_SD = 0.25
# Beyond this, the function's lack of fit outweighs the noise in a variance, and the largest
# areas must not decide the curve for the smallest.
_MOST_DEGREES_OF_FREEDOM = 30


def smooth_variances(
    data: Table,
    *,
    area: Columns,
    variance: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.9,
    n: str | None = None,
    n_clusters: str | None = None,
    formula: str | None = None,
    replace: str = "all",
    transform: str | None = None,
    estimate: str | None = None,
) -> pd.DataFrame:
    """Predict each area's standard error from its sample size (a generalized variance function).

    A variance estimated from a few units is often zero, and otherwise very noisy. This fits
    E[variance] = c nᵇ across the areas, and gives every sampled area the fitted value.

    Parameters
    ----------
    data : DataFrame
        A row per area. For a table from `direct`, name `area` alone: the other columns are then
        ``direct_se``, ``effective_n`` and ``n_clusters``.
    area : str or list of str
        The column of areas, or the columns that name a domain. Each value of a column
        ``outcome``, as `direct` makes it, is smoothed apart.
    variance, se, moe : str
        The column of sampling variances, standard errors or margins of error. Name one.
    moe_level : float
        The confidence level of `moe`.
    n : str
        The column of sample sizes, or of anything about proportional to them.
    n_clusters : str, optional
        The column with the number m of clusters (or of units, without clusters) behind each
        variance. Each variance then counts by its m − 1 degrees of freedom, up to 30, and is
        multiplied by m / (m − 1), because linearization measures the spread about the area's own
        estimate. Zeros from m ≥ 2 are evidence, as for a rare trait, and enter the fit. Without
        this column all positive variances count alike, and zeros are left out.
    formula : str, optional
        Further terms for the logarithm of the variance, such as ``"log(income) + C(region)"``.
    replace : {"all", "unusable"}
        Whether to replace every standard error, or only those that are zero or missing. Use
        "unusable" when the others come from large samples.
    transform : {"log", "logit", "arcsine"}, optional
        The scale that the model will use, and so the one to smooth on. For "log" that is the
        squared coefficient of variation.
    estimate : str, optional
        With `transform`, the column of direct estimates. The default is ``direct``.

    Returns
    -------
    DataFrame
        `data` with the further column ``smoothed_se``, which is NaN for areas without sample. It
        is on the data's scale. With `transform`, a column such as ``smoothed_log_se`` holds the
        same error on that scale: keep it, since it tells the model how the errors were smoothed.

    Notes
    -----
    The fit is a gamma quasi-likelihood with a log link, so it estimates the mean of the variance
    and needs no correction for taking logarithms. The power b has a normal penalty about −1 with
    standard deviation 0.25, so that a few noisy variances cannot turn the curve far.

    An area that was counted in full has a true variance of zero: set its ``n`` to NaN here, and
    its ``smoothed_se`` to 0 afterwards.

    Examples
    --------
    >>> schools, _ = sae.datasets.california_schools()
    >>> table = sae.direct(schools, "api00", area="cname", weights="pw", strata="stype", fpc="fpc")
    >>> table = sae.smooth_variances(table, area="cname")
    >>> table[["cname", "n", "direct_se", "smoothed_se"]].head(3).round()
         cname  n  direct_se  smoothed_se
    0  Alameda  6       51.0         44.0
    1   Amador  1        0.0         82.0
    2    Butte  1        0.0         82.0
    """
    check_choice("replace", replace, ("all", "unusable"))
    check_choice("transform", transform, (None, *ON_SCALE))
    if estimate is not None and transform is None:
        raise InputError("estimate= is needed only with transform=.")
    frame = to_pandas(data)
    names = domain_columns(area)
    if OUTCOME in frame and set(names) <= set(frame) and frame.duplicated(names).any():
        names = list(dict.fromkeys([*names, OUTCOME]))
    labels = unique_domains(frame, names)
    is_from_direct = set(frame.columns) >= DIRECT_COLUMNS
    if is_from_direct and variance is None and moe is None and se in (None, "direct_se"):
        se, n, n_clusters = "direct_se", n or "effective_n", n_clusters or "n_clusters"
    variances = read_variances(frame, labels, variance, se, moe, moe_level)
    if n is None:
        raise InputError(
            "Smoothing predicts variances from sample sizes. Name their column with n=, or one "
            "that is about proportional to them, such as the population."
        )
    size = nonnegative(frame, n, labels, allow_missing=True)
    count = None
    if n_clusters is not None:
        count = nonnegative(frame, n_clusters, labels, allow_missing=True)
        refuse((size > 0) & np.isnan(count), f"Column '{n_clusters}' has missing values", labels)
    direct = None if transform is None else _estimates(frame, labels, estimate, transform)
    smoother = _Smoother(frame, labels, variance or se or moe, formula, transform, replace)
    on_scale, to_data = np.empty((2, len(frame)))
    for outcome, rows in rows_by_outcome(labels).items():
        try:
            on_scale[rows], to_data[rows] = smoother(rows, variances, size, count, direct)
        except InputError as error:
            raise InputError(about(outcome, str(error))) from None

    frame = frame.drop(columns=[*ON_SCALE.values(), UNSMOOTHED], errors="ignore")
    if se != "direct_se":
        frame = frame.assign(**{UNSMOOTHED: np.sqrt(variances)})
    errors = {SMOOTHED: np.sqrt(on_scale * to_data)}
    if transform is not None:
        errors[ON_SCALE[transform]] = np.sqrt(on_scale)
    return frame.assign(**errors)


@dataclass(frozen=True, eq=False)
class _Smoother:
    """The user's table and options. ``response`` names the column of errors."""

    frame: pd.DataFrame
    labels: pd.Index
    response: str | None
    formula: str | None
    transform: str | None
    replace: str

    def __call__(
        self,
        rows: IntArray,
        variances: Array,
        size: Array,
        count: Array | None,
        direct: Array | None,
    ) -> tuple[Array, Array | float]:
        """Some rows' variances on any transform's scale, and the factors back to the data's."""
        variances, size = variances[rows], size[rows]
        # A variance so far below the largest is a zero that went through arithmetic.
        positive, sampled = variances > 1e-20 * np.nanmax(variances, initial=0), size > 0
        evidence, weight = np.where(positive, variances, 0.0), positive.astype(float)
        if count is not None:
            weight = np.clip(count[rows] - 1, 0, _MOST_DEGREES_OF_FREEDOM) * np.isfinite(variances)
            evidence = evidence * count[rows] / np.maximum(count[rows] - 1, 1)
        to_data: Array | float = 1.0
        if self.transform is not None and direct is not None:
            evidence, relative_weight = _on_scale(direct[rows], evidence, self.transform)
            weight, to_data = weight * relative_weight, _to_data_scale(direct[rows], self.transform)
        usable, own = (positive & (weight > 0))[sampled], rows[sampled]
        terms = _terms(self.frame.iloc[own], self.labels[own], self.response, self.formula, usable)
        smoothed = np.full(len(rows), np.nan)
        smoothed[sampled] = _fitted(
            terms, np.log(size[sampled]), evidence[sampled], weight[sampled]
        )
        kept = positive & (self.replace == "unusable")
        return np.where(kept, variances / to_data, smoothed), to_data


def _estimates(frame: pd.DataFrame, labels: pd.Index, name: str | None, transform: str) -> Array:
    if name is None and "direct" not in frame:
        raise InputError(
            f"Smoothing on the {transform} scale needs the direct estimates. Name their column "
            "with estimate=."
        )
    direct = numbers(frame, name or "direct", labels, allow_missing=True)
    check_range(direct, ~np.isnan(direct), transform, labels)
    return direct


def _on_scale(direct: Array, variances: Array, transform: str) -> tuple[Array, Array]:
    """The variances on a transform's scale, and how much each one says there."""
    with np.errstate(all="ignore"):
        if transform == "arcsine":
            # p(1 − p) of an estimate is too small by its variance. Weighting by the sum makes the
            # fit a ratio of totals, which the areas with one case or none cannot sway.
            binomial = direct * (1 - direct) + variances
            carried, weight = variances / (4 * binomial), binomial / np.nanmean(binomial)
        else:
            carried, weight = variances * TRANSFORMS[transform].slope(direct) ** 2, 1.0
    known = np.isfinite(carried)
    return np.where(known, carried, 0), np.where(known, weight, 0)


def _to_data_scale(direct: Array, transform: str) -> Array:
    """The delta method's factor from a variance on the transform's scale to one on the data's."""
    with np.errstate(all="ignore"):
        factor = TRANSFORMS[transform].slope(direct) ** -2.0
    # A share of 0 or 1 has a typical area's factor. A logarithm or logit cannot take it at all.
    at_edge = np.nanmean(factor) if transform == "arcsine" else np.nan
    return np.where(factor == 0, at_edge, factor)


def _terms(
    frame: pd.DataFrame, labels: pd.Index, response: str | None, formula: str | None, usable: Mask
) -> Array:
    """The design of the log variance, once there are enough positive variances to fit it."""
    matrix = np.ones((len(frame), 1))
    if formula is not None and len(frame):
        if not isinstance(formula, str) or "~" in formula:
            raise InputError("formula takes only terms, without '~', such as 'C(region)'.")
        design = Design(parse_formula(f"`{response}` ~ {formula}", frame.columns), frame, labels)
        matrix = design.matrix
    if usable.sum() < matrix.shape[1] + 2:
        raise InputError(
            f"Only {usable.sum()} areas have a sample size and a positive variance, and smoothing "
            f"needs {matrix.shape[1] + 2}. Use larger areas, or a unit-level model."
        )
    if formula is not None:
        check_rank(matrix[usable], design.terms, "areas with a positive variance")
    return matrix


def _fitted(terms: Array, log_size: Array, variances: Array, weight: Array) -> Array:
    """The fitted variance of every row. Rows of weight zero do not enter the fit."""
    used = weight > 0
    weight, log_size = weight[used], log_size - log_size[used].mean()
    # The variance of one unit, relative to its average, keeps the numbers near 1 in any units.
    per_unit = variances[used] * np.exp(log_size[used])
    scale = np.average(per_unit, weights=weight)
    design = np.column_stack([np.linalg.qr(terms)[0], log_size])
    rows, last = design[used], np.eye(design.shape[1])[-1]

    def ratio(coefficients: Array) -> Array:
        return per_unit / scale * np.exp(np.minimum(-rows @ coefficients, 200))

    def solve(start: Array, penalty: float) -> Array:
        return optimize.minimize(
            lambda b: weight @ (ratio(b) + rows @ b) + penalty * b[-1] ** 2 / 2,
            start,
            jac=lambda b: (weight * (1 - ratio(b))) @ rows + penalty * b[-1] * last,
            hess=lambda b: (rows.T * weight * ratio(b)) @ rows + penalty * np.diag(last),
            method="trust-exact",
            options={"gtol": 1e-9},
        ).x

    coefficients = np.zeros(design.shape[1])
    for _ in range(5):  # the penalty depends on the dispersion, and that on the fit
        dispersion = weight @ (ratio(coefficients) - 1) ** 2 / (len(rows) - design.shape[1])
        coefficients = solve(coefficients, max(dispersion, 1e-8) / _POWER_SD**2)
    return scale * np.exp(design @ coefficients - log_size)
