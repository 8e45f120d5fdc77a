"""Empirical Bayes with Henderson's method III, the rival in Datta and Ghosh (1991)."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import linalg

from sae_pymc._types import Array, Table
from sae_pymc.errors import InputError
from sae_pymc.models.mixed_model.data import MixedData, mixed_data
from sae_pymc.models.mixed_model.design import finest_first, residuals


def henderson_empirical_bayes(
    formula: str, data: Table, *, area: str, population: Table, size: str | None = None
) -> pd.DataFrame:
    """Predict area means as if Henderson's method III gave the true ratios of the variances.

    The method equates sums of squares to their expectations, and a negative variance is set to
    zero. The standard deviation is the naive one of Datta and Ghosh's Table 2, which leaves out
    the uncertainty in the ratios.

    Parameters
    ----------
    formula, data, area, population, size
        As in `mixed_model`. The random terms must be intercepts, each nested in the next.

    Returns
    -------
    DataFrame
        ``estimate`` and ``sd``, by area. ``attrs["variances"]`` holds the estimated variances.

    Examples
    --------
    >>> segments, counties = sae.datasets.iowa_crops()
    >>> table = sae.studies.henderson_empirical_bayes(
    ...     "soybeans ~ corn_pixels + soybean_pixels + (1 | county)", segments,
    ...     area="county", population=counties, size="segments")
    >>> table.loc["Worth"].round(1).tolist()
    [87.1, 10.9]
    """
    checked = mixed_data(formula, data, area, population, size)
    design, (unit, variances) = checked.design, _fit_constants(checked)
    # The equations hold inverse ratios, so a zero is passed as a number too small to matter.
    model = design.gaussian_field()
    given = model.given(np.maximum(variances / unit, 1e-30)[None])
    mean, variance = model.moments(given, model.residual_squares(given) / (model.freedom - 2))
    columns = {"estimate": mean[0], "sd": np.sqrt(np.abs(variance[0]))}
    table = pd.DataFrame(columns, checked.units.areas.labels)
    names = [effects.variance for effects in design.effects]
    estimated = dict(zip(names, variances.tolist(), strict=True))
    table.attrs["variances"] = {"unit_variance": unit, **estimated}
    return table


def _fit_constants(data: MixedData) -> tuple[float, Array]:
    """The unit variance and each term's, from the finest grouping to the coarsest.

    Fitting a grouping as constants removes it and all coarser ones from the residuals, so each
    sum of squares brings in one more variance.
    """
    design, order = data.design, finest_first(data.design.effects)
    _check_nested(data, order)
    weight, units = design.weight, len(design.response)
    design_matrix = np.linalg.qr(design.design)[0]
    columns = np.column_stack([design_matrix, design.response])
    estimates: list[float] = []
    for step, fixed in enumerate([*(design.effects[index] for index in order), None]):
        left = columns if fixed is None else residuals(fixed, columns, weight)
        axes, lengths, _ = linalg.svd(left[:, :-1], full_matrices=False)
        axes = axes[:, lengths > 1e-7]
        residual = left[:, -1] - axes @ (axes.T @ left[:, -1])
        counts = np.empty(0) if fixed is None else fixed.information(weight)
        multipliers = [float(units - np.count_nonzero(counts) - axes.shape[1])]
        for index in order[:step]:
            matrix = design.effects[index].matrix
            trace = units - np.sum((matrix.T @ axes) ** 2)
            if fixed is not None:
                trace -= ((fixed.matrix.T @ matrix) ** 2).sum(1) @ (1 / np.maximum(counts, 1))
            multipliers.append(trace)
        squares = residual @ residual
        if multipliers[-1] < 1e-6 or squares <= 1e-24 * design.response @ design.response:
            what = (
                f"the variance of {design.effects[order[step - 1]].text}"
                if step
                else "the unit variance"
            )
            raise InputError(
                f"The sample leaves Henderson's method no variation to estimate {what}."
            )
        estimates.append(float((squares - np.dot(multipliers[:-1], estimates)) / multipliers[-1]))
    if units - design.design.shape[1] <= 2:
        raise InputError(
            "A prediction has a variance only with three more units than coefficients."
        )
    return estimates[0], np.maximum(estimates[1:], 0)[np.argsort(order)]


def _check_nested(data: MixedData, order: Sequence[int]) -> None:
    for term in data.terms.each:
        if not term.call.is_intercept:
            raise InputError(f"Henderson's method is offered for intercepts, not {term.call}.")
    for fine, coarse in pairwise(data.design.effects[index] for index in order):
        if (fine.matrix.T @ coarse.matrix > 0).sum(1).max() > 1:
            raise InputError(
                f"Henderson's method is offered for nested terms, and {fine.text} crosses "
                f"{coarse.text}."
            )
