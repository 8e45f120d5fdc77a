"""The Fay-Herriot model with area effects that allow for outliers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from sae_pymc._types import Table
from sae_pymc.errors import InputError, check_choice
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.benchmark import BenchmarkLike, resolve_benchmark
from sae_pymc.hierarchy.effects.terms import refuse_unused_neighbours
from sae_pymc.hierarchy.recording import recorded
from sae_pymc.inputs.area_level import area_level_data
from sae_pymc.inputs.domains import Columns, domain_columns
from sae_pymc.inputs.frames import to_pandas
from sae_pymc.inputs.random_terms import split_terms
from sae_pymc.models.fay_herriot.with_terms.data import lay_out
from sae_pymc.models.robust_fay_herriot.effects import EffectsModel, Mixture, SpikeSlab, StudentT
from sae_pymc.models.robust_fay_herriot.posterior import (
    RoughFit,
)
from sae_pymc.models.robust_fay_herriot.priors import MixturePrior, is_number
from sae_pymc.models.robust_fay_herriot.specification import RobustFayHerriot
from sae_pymc.models.robust_fay_herriot.with_terms.specification import RobustWithTerms


@recorded
def robust_fay_herriot(
    formula: str,
    data: Table,
    *,
    area: Columns,
    variance: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.9,
    n: str | None = None,
    size: str | None = None,
    transform: str | None = None,
    zero_variance: str = "refuse",
    effects: str = "mixture",
    degrees_of_freedom: float | None = None,
    benchmark: BenchmarkLike = None,
    prior: Any = None,
    neighbours: Any = None,
    sampling_correlation: Mapping[str, Any] | None = None,
) -> pm.Model:
    """A Fay-Herriot model in which a few outlying areas do not undo the shrinkage of the rest.

    Each direct estimate yᵢ is N(θᵢ, Dᵢ) with Dᵢ known, and θᵢ = xᵢ'β + vᵢ. The table gains
    ``shrinkage``, the weight of the regression in each estimate, and, except with t effects,
    ``outlier_probability``. The effects vᵢ follow one of these:

    ``"mixture"``
        N(0, A₂) in a share of outlying areas and N(0, A₁) in the rest, with A₁ < A₂ (Chakraborty,
        Datta and Mandal 2016, equation 2.1). The parameters are ``area_variance`` (A₁),
        ``outlier_variance`` (A₂) and ``outlier_share``, under a `MixturePrior`.
    ``"student_t"``
        Student's t with scale ``area_scale``, whose prior is flat, and ``degrees_of_freedom``,
        whose prior is gamma with shape 2 and rate 0.1.
    ``"spike_slab"``
        The mixture with A₁ = 0 (Datta and Mandal 2015). ``outlier_share`` is uniform, and
        ``outlier_variance`` inverse gamma with shape 3 and the average Dᵢ as its mean.

    The formula may add any of `fay_herriot`'s random terms. They join x'β, and vᵢ stays each
    domain's own effect beside them, so that a shock in one area and year is kept and flagged. The
    names above keep their meaning, and ``(1 | area)`` has ``area_group_variance``. By default
    outliers are then rare and large: ``outlier_share`` is Beta(1, 9), ``outlier_variance`` is
    log-normal with sigma 1 around four typical squared residuals from x'β, and the root
    of ``area_variance`` is half-normal like the terms'. `MixturePrior` gives the paper's prior.

    Parameters
    ----------
    formula, data, area, variance, se, moe, moe_level, n, size, transform, zero_variance
        As in `fay_herriot`.
    effects : {"mixture", "student_t", "spike_slab"}
        The distribution of the area effects.
    degrees_of_freedom : float, optional
        Fixes those of the t, at 1 or more. By default they are estimated.
    benchmark : "sample", float or Benchmark, optional
        A figure for the weighted mean of the areas, taken as known. For the survey's own figures,
        use `Fit.benchmarked`.
    prior : MixturePrior or dict, optional
        A dict gives PyMC ``.dist()`` priors for ``coefficients`` and the parameters above. The
        mixture cuts off the prior of ``outlier_variance`` below ``area_variance``.
    neighbours, sampling_correlation : optional
        As in `fay_herriot`. They need a random term in the formula.

    Returns
    -------
    pymc.Model
        Pass it to `fit`, or to ``pm.sample()``.

    Notes
    -----
    Under the default priors of the mixture and the t, the prediction for an unsampled area has
    no finite variance. Its ``sd`` is then infinite, and its interval holds. Its ``estimate`` is the
    centre of the prediction: the regression's value or, with the log transform, the median.

    Examples
    --------
    >>> milk = sae.datasets.milk()
    >>> milk.loc[milk["area"] == 7, "spending"] = 3.0
    >>> model = sae.robust_fay_herriot("spending ~ C(region)", milk, area="area", se="se")
    >>> table = sae.fit(model, seed=1).estimates()
    >>> table.query("outlier_probability > 0.95").index.tolist()
    [7]
    """
    check_choice("effects", effects, ("mixture", "student_t", "spike_slab"))
    if degrees_of_freedom is not None and effects != "student_t":
        raise InputError("degrees_of_freedom applies only to effects='student_t'.")
    if degrees_of_freedom is not None and not (
        is_number(degrees_of_freedom) and degrees_of_freedom >= 1
    ):
        raise InputError(
            f"degrees_of_freedom must be a finite number of 1 or more, not {degrees_of_freedom!r}. "
            "Leave it out to estimate them."
        )
    data = to_pandas(data)
    fixed, terms = split_terms(formula, data.columns)
    refuse_unused_neighbours(terms, neighbours)
    # The long-tailed effect is the domains' independent one.
    terms = [x for x in terms if not (x.is_intercept and x.is_per_domain(domain_columns(area)))]
    if sampling_correlation is not None and not terms:
        raise InputError(
            "Without a random term this is the paper's model, whose errors are independent. For "
            "sampling_correlation, add what the rows of an area share, as in (1 | area)."
        )
    checked = area_level_data(
        fixed, data, area=area, variance=variance, se=se, moe=moe, moe_level=moe_level, n=n,
        size=size, transform=transform, zero_variance=zero_variance, terms=terms,
    )  # fmt: skip
    fields: dict[str, Any] = {"areas": checked.areas, "data": checked}
    if terms:
        fields = lay_out(
            checked, terms, neighbours, sampling_correlation, taken=("area", "outlier")
        )
        checked, fields["formula"] = fields["data"], formula
    rows = np.column_stack([checked.design, checked.response])[checked.sampled]
    rough = RoughFit.of(rows, checked.sampling_variance[checked.sampled])
    chosen: EffectsModel
    if effects == "mixture":
        paper = prior if isinstance(prior, MixturePrior) else MixturePrior()
        chosen = Mixture(checked, rough, paper.alpha1, paper.alpha2, paper.outlier_share)
    elif effects == "student_t":
        chosen = StudentT(checked, rough, degrees_of_freedom and float(degrees_of_freedom))
    else:
        chosen = SpikeSlab(checked, rough)
    named = (MixturePrior,) if effects == "mixture" else ()
    of_terms = fields["terms"].default_priors if terms else {}
    prior = priors.check_prior(prior, ["coefficients", *chosen.default_priors(), *of_terms], named)
    if terms and not isinstance(prior, MixturePrior):
        prior = chosen.beside_terms(fields["terms"].scale) | (prior or {}) or None
    chosen.check(prior)
    constraint = resolve_benchmark(benchmark, checked.areas, pooled=False, known=checked.exact)
    kind = RobustWithTerms if terms else RobustFayHerriot
    return kind(constraint=constraint, prior=prior, effects=chosen, **fields).model()
