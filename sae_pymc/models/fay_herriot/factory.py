"""The Fay-Herriot model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array, Mask, Samples, Table
from sae_pymc.errors import InputError, collected_warnings
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.benchmark import BenchmarkLike, resolve_benchmark
from sae_pymc.hierarchy.description import Description
from sae_pymc.hierarchy.effects.terms import refuse_unused_neighbours
from sae_pymc.hierarchy.recording import recorded
from sae_pymc.hierarchy.specification import NO_VARIANCE
from sae_pymc.inputs.area_level import AreaLevelData, area_level_data
from sae_pymc.inputs.domains import Columns
from sae_pymc.inputs.frames import to_pandas
from sae_pymc.inputs.random_terms import split_terms
from sae_pymc.inputs.sampling_correlation import with_stated
from sae_pymc.models.fay_herriot import hierarchy
from sae_pymc.models.fay_herriot.area_level import AreaLevel
from sae_pymc.models.fay_herriot.free_variables import LatentMean
from sae_pymc.models.fay_herriot.given_figures import (
    FayHerriotGivenFigures,
    TransformedGivenFigures,
)
from sae_pymc.models.fay_herriot.likelihood import FayHerriotLikelihood, area_variance
from sae_pymc.models.fay_herriot.posterior import FayHerriotPosterior
from sae_pymc.models.fay_herriot.with_terms.specification import with_terms
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.given_figures import GivenFigures
from sae_pymc.numerics.run import Draws, Route, Run


@recorded
def fay_herriot(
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
    benchmark: BenchmarkLike = None,
    prior: Any = None,
    neighbours: Any = None,
    sampling_correlation: Mapping[str, Any] | None = None,
) -> pm.Model:
    """The area-level model of Fay and Herriot (1979).

    Each direct estimate yᵢ is N(θᵢ, Dᵢ) with Dᵢ known, and each area mean θᵢ is N(xᵢ'β, A).
    The priors on β (``coefficients``) and A (``area_variance``, or ``domain_variance`` if
    ``area`` is several columns) are flat.

    The formula may add random terms:

    - ``(1 | g)``: an independent effect for each level of g, with ``g_variance``.
    - ``by_size(g)``: one whose variance falls as 1 / ``size``, and averages ``by_size_variance``.
    - ``s(x)``, ``s(x, k=10)``: a penalised spline with k knots, with ``x_curve_variance``.
    - ``horseshoe(a + b + c)``: many covariates, of which the data choose the few that matter.
      ``horseshoe(first + ... + last)`` takes a run of the table's columns.
    - ``correlated(outcome, by=g)``: an effect for each outcome in each level of g. Each outcome has
      an intercept and a variance, such as ``outcome_poor_variance``, and ``outcome_correlation``
      has an LKJ(2) prior.
    - ``bym2(g)``: an effect for each area, of which the share ``spatial_share`` of
      ``spatial_variance`` is smooth over the map (Riebler et al. 2016).
    - ``sar(g)``: a simultaneous autoregression, with ``spatial_variance`` and
      ``spatial_autocorrelation``.
    - ``rw1(t)``, ``rw2(t)``: a random walk of the level or of the slope, with ``trend_variance``.
    - ``ar1(t)``: a stationary series, with ``trend_variance`` and ``trend_autocorrelation``.

    ``by=g`` gives a term over space or time an independent copy for each level of g, and turns
    ``trend`` in its parameters' names into ``local_trend``. A place may take several columns, as in
    ``bym2(state:district)``. ``name="age"`` in a term renames its parameters.

    A term whose columns are those of ``area`` takes the place of the independent effect, unless it
    is ``by_size`` or a walk with ``by``. With any term, each standard deviation has a half-normal
    prior whose scale is the direct estimates' standard deviation, and shares and autocorrelations
    are uniform.

    Parameters
    ----------
    formula : str
        The direct estimate, its covariates and any random terms, such as
        ``"poverty ~ food_stamps + bym2(fips)"``. ``size()`` stands for the column ``size``.
    data : DataFrame
        A row per area. A row without a direct estimate is an unsampled area, and is predicted.
    area : str or list of str
        The column of area labels, or the columns that name a domain, such as county and year.
    variance, se, moe : str
        One of them: the column of sampling variances, standard errors or margins of error.
    moe_level : float
        The confidence level of the margins.
    n : str, optional
        The column of sample sizes, shown in the table. The arcsine transform needs it for
        proportions of exactly 0 or 1.
    size : str, optional
        The column of population sizes, for totals and as the default weights.
    transform : {"log", "logit", "arcsine"}, optional
        The scale to model on. Variances are carried there by the delta method, and every draw
        is transformed back.
    zero_variance : {"refuse", "unsampled", "exact"}
        What a standard error of zero means. "unsampled" covers missing ones too.
    benchmark : "sample", float or Benchmark, optional
        A figure for the weighted mean of the areas, taken as known. For the survey's own figures,
        use `Fit.benchmarked`.
    prior : dict, optional
        PyMC ``.dist()`` priors for ``coefficients``, ``area_variance`` and the terms' parameters.
    neighbours : optional
        For ``bym2`` and ``sar``: whatever `neighbours` takes, or its result.
    sampling_correlation : dict, optional
        How one area's sampling errors correlate along columns in ``area``: at lags 1, 2 and so on
        in a panel, as ``{"year": [0.6, 0.3]}``, or between outcomes, as a labelled matrix. The
        function `sampling_correlation` estimates it. A table from `direct` carries its own, which
        serves for any column not given here. Otherwise the errors are independent.

    Returns
    -------
    pymc.Model
        Pass it to `fit`, or to ``pm.sample()``.

    Examples
    --------
    >>> model = sae.fay_herriot("spending ~ C(region)", sae.datasets.milk(), area="area", se="se")
    >>> sae.fit(model).estimates()["estimate"].round(3).head(3).tolist()
    [1.026, 1.049, 1.07]
    """
    data = to_pandas(data)
    fixed, terms = split_terms(formula, data.columns)
    refuse_unused_neighbours(terms, neighbours)
    checked = area_level_data(
        fixed, data, area=area, variance=variance, se=se, moe=moe, moe_level=moe_level, n=n,
        size=size, transform=transform, zero_variance=zero_variance, terms=terms,
    )  # fmt: skip
    specified: Callable[..., AreaLevel] = partial(_without_terms, prior=prior)
    if terms or with_stated(sampling_correlation, checked.areas):
        specified = partial(with_terms, formula, terms, neighbours, sampling_correlation, prior)
    specification = specified(checked, benchmark)
    if transform is not None and benchmark is not None:
        with collected_warnings():  # they have just been given
            in_order = specified(checked.in_label_order(), None)
        specification = replace(specification, in_label_order=in_order)
    return specification.model()


def _without_terms(checked: AreaLevelData, benchmark: BenchmarkLike, prior: Any) -> AreaLevel:
    name = hierarchy.variance_name(checked)
    prior = priors.check_prior(prior, ["coefficients", name])
    if checked.spare_areas < 3 and priors.chosen(prior, name) is None:
        count = len(checked.terms)
        raise InputError(
            f"With {count} coefficients and a flat prior on the area variance, the posterior is "
            f"proper only with {count + 3} sampled areas or more, and there are "
            f"{checked.sampled.sum()}. Use fewer covariates, or give '{name}' a prior."
        )
    constraint = resolve_benchmark(benchmark, checked.areas, pooled=False, known=checked.exact)
    return FayHerriot(areas=checked.areas, data=checked, constraint=constraint, prior=prior)


@dataclass(frozen=True, eq=False, kw_only=True)
class FayHerriot(AreaLevel):
    def build(self, model: pm.Model) -> None:
        hierarchy.build(self)

    def routes_on_model_scale(self) -> dict[str, Route]:
        given = priors.array_priors(self.prior, len(self.data.terms))
        if given is None:
            return {}
        posterior = FayHerriotPosterior(
            self.gaussian(given.coefficients),
            self.data.sampling_variance,
            self.rough_variance,
            given.scalars.get(self.variance_name),
        )
        posterior.transform = self.exact_transform
        routes = {"exact": posterior.exact, "gibbs": posterior.gibbs}
        return {name: self._named(route) for name, route in routes.items()}

    @property
    def variance_name(self) -> str:
        return hierarchy.variance_name(self.data)

    def _named(self, route: Route) -> Route:
        def named(run: Run) -> Draws:
            draws, names = route(run), {"area_variance": self.variance_name}
            return replace(
                draws, variables={names.get(k, k): v for k, v in draws.variables.items()}
            )

        return named

    def likelihood(self) -> FayHerriotLikelihood:
        data, rows = self.data, np.flatnonzero(self.data.sampled)
        return FayHerriotLikelihood(
            self.areas.direct[rows], rows, data.design[rows], data.sampling_variance[rows],
            data.transform, offset=data.sampled_offset,
        )  # fmt: skip

    def likelihood_given(self, figures: Constraint) -> GivenFigures:
        plain = self.likelihood()
        if self.linear_constraint is not None or self.data.exact.any():
            return FayHerriotGivenFigures(
                plain.observed, plain.area, plain, figures, self.data.design
            )
        assert self.constraint is not None  # quadrature takes the figures as they are
        return TransformedGivenFigures(plain.observed, plain.area, plain, self.constraint)

    def free_variables(self) -> LatentMean:
        data = self.data
        return LatentMean(
            data.design, data.response, data.sampling_variance, data.transform, self.constraint
        )

    def columns(self, posterior: Samples) -> dict[str, Array]:
        # A few hundred quantiles of A give the mean of so smooth a function as well as all draws.
        variance = np.quantile(area_variance(posterior), (np.arange(200) + 0.5) / 200)[:, None]
        noise = self.data.sampling_variance
        direct_weight = map_blocks(
            lambda at: np.mean(variance / (variance + noise[at]), 0), len(noise), 200
        )
        return {
            "shrinkage": 1 - np.concatenate(direct_weight),
            "sd": np.where(self._without_variance(), np.inf, np.nan),
        }

    def _without_variance(self) -> Mask:
        """Under the flat prior, A has a posterior mean only with more than four spare areas."""
        flat = priors.chosen(self.prior, self.variance_name) is None
        return self.unsupported() & (flat and self.data.spare_areas <= 4)

    def describe(self) -> Description:
        defaults = {"coefficients": "flat", self.variance_name: "flat"}
        return Description(
            title="Fay-Herriot",
            response=self.data.formula.response,
            formula=self.data.formula.text,
            summary=(
                "Each direct estimate is its area's true mean plus normal sampling error of known "
                "variance. The true means scatter normally around a regression on the covariates."
            ),
            citation="Fay and Herriot (1979), Journal of the American Statistical Association 74",
            priors=priors.in_words(self.prior, defaults),
            parameters=tuple(defaults),
            notes=self.notes() + ((NO_VARIANCE,) if self._without_variance().any() else ()),
        )
