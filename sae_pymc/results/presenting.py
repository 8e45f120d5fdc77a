"""The methods of a `Fit` that check it and draw it.

The modules that draw are imported on first use, since matplotlib is slow to load.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from sae_pymc.errors import InputError, warn
from sae_pymc.results import rows
from sae_pymc.results.checks.diagnostics import Diagnostics, survey_weights
from sae_pymc.results.checks.everything import all_checks, area_residuals
from sae_pymc.results.estimates import CV_LIMITS, estimates
from sae_pymc.results.publishing import Publishing
from sae_pymc.results.record import Record
from sae_pymc.results.selection import Where, column_values, matching, place_column, shown_part

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Presenting(Publishing):
    """Checks and figures, made from a record alone."""

    def diagnostics(self, *, neighbours: Any = None) -> Diagnostics:
        """Check the fit: convergence, gain in precision, agreement with the survey, residuals.

        The bias, goodness-of-fit and coverage checks follow Brown, Chambers, Heady and Heasman
        (2001). A test has the status "look" when its p-value is below 0.01. A model with
        neighbours adds Moran's I of the residuals, and a model may add checks of its own.

        Parameters
        ----------
        neighbours : optional
            Anything that `neighbours` takes, to see whether a model without a spatial term leaves
            a pattern on the map.

        Returns
        -------
        Diagnostics
            It prints each finding with how to read it. ``checks`` has them as a DataFrame, and
            ``residuals`` the leave-one-out residuals by area.

        Examples
        --------
        >>> milk_fit.diagnostics().checks.loc["coverage", "status"]
        'ok'
        """
        if neighbours is None:
            return deepcopy(self._diagnostics)
        from sae_pymc.inputs.neighbours import graph_of

        areas = self._record.areas
        place = place_column(areas)
        graph = graph_of(neighbours, column_values(areas, place).unique())
        for message in graph.warnings:
            warn(message)
        areas = replace(areas, neighbours={place: graph.pairs})
        return all_checks(replace(self._record, areas=areas))

    def plot_estimates(
        self,
        areas: Any = None,
        *,
        level: float = 0.95,
        category: Any = None,
        ax: Axes | None = None,
        where: Where = None,
    ) -> Axes:
        """Draw the model's intervals beside the direct estimates.

        Up to 60 areas get a named row each, with the direct estimate's own normal interval.

        Parameters
        ----------
        areas : label or list of labels, optional
            The areas to show; all by default. If ``area`` has several columns, a tuple is one
            row, and a place's label is all of its rows.
        level : float
            The probability of the intervals.
        category : label, optional
            One category of a multinomial model; all by default. Or one indicator of a poverty
            map; the first by default. Every figure takes it.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default. Every figure takes it, and returns the axes.
        where : dict, optional
            The rows to show, as in ``{"year": 2023}`` or ``{"region": ["North", "West"]}``.
            Every figure takes it.

        Examples
        --------
        >>> ax = milk_fit.plot_estimates([1, 2, 3], level=0.9)
        """
        from sae_pymc.results.plotting import plots

        table, part = self._table(where, category, areas, level=level)
        return self._marked(
            plots.intervals(table, part.description.response, level, part.areas.bounds, ax)
        )

    def plot_series(
        self,
        areas: Any = None,
        *,
        over: str | None = None,
        level: float = 0.95,
        category: Any = None,
        ax: Axes | None = None,
        where: Where = None,
    ) -> Axes:
        """Draw a few areas' estimates through time, with intervals and direct estimates.

        Parameters
        ----------
        areas : label or list of labels
            The places. Up to six lines are drawn: one for each place, and for each value of any
            further column in ``area``.
        over : str, optional
            The column along the horizontal axis; by default the one that looks like time.
        level, category, ax, where
            As in `plot_estimates`.

        Examples
        --------
        >>> counts, _ = sae.datasets.traffic_deaths()
        >>> counts = counts.assign(rate=counts["deaths"] / counts["population"])
        >>> counts = counts.assign(variance=counts["rate"] / counts["population"])
        >>> model = sae.fay_herriot(
        ...     "rate ~ C(year) + region", counts, area=["state", "year"], variance="variance"
        ... )
        >>> ax = sae.fit(model).plot_series(["Vermont", "Maine"])
        """
        from sae_pymc.results.plotting import series

        table, part = self._table(where, category, areas, level=level)
        return self._marked(series.lines(table, part, over, level, ax))

    def plot_curve(
        self, covariate: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the fitted curve of a term ``s(x)``, with its pointwise interval.

        The curve is on the model's scale, such as the log odds. It averages zero over the sample's
        distinct values of x.

        Parameters
        ----------
        covariate : str, optional
            The x of the term; by default that of the first.
        level, ax
            As in `plot_estimates`.

        Examples
        --------
        >>> schools = sae.datasets.california_population()
        >>> sample = schools.sample(500, random_state=1)
        >>> model = sae.mixed_model("api00 ~ s(ell) + (1 | cname)", sample, area="cname",
        ...                         population=schools)
        >>> ax = sae.fit(model, seed=1).plot_curve("ell")
        """
        from sae_pymc.results.plotting import curves

        return curves.curve(self._record, covariate, level, ax)

    def plot_covariates(
        self, most: int = 20, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the largest coefficients of a term ``horseshoe(...)``, with their intervals.

        Each is the effect of one standard deviation of its covariate. Covariates that are alike
        share an effect, so the interval of each may reach zero.

        Parameters
        ----------
        most : int
            How many covariates to show.
        level, ax
            As in `plot_estimates`.

        Examples
        --------
        >>> schools = sae.datasets.california_population()
        >>> model = sae.mixed_model("api00 ~ horseshoe(meals + ell + tested) + (1 | cname)",
        ...                         schools.sample(500, random_state=1), area="cname",
        ...                         population=schools)
        >>> ax = sae.fit(model, seed=1).plot_covariates()
        """
        from sae_pymc.results.plotting import covariates

        return covariates.largest(self._record, most, level, ax)

    def plot_shrinkage(
        self, *, category: Any = None, ax: Axes | None = None, where: Where = None
    ) -> Axes:
        """Draw model against direct estimates, to show how far the model moved each.

        Examples
        --------
        >>> ax = milk_fit.plot_shrinkage()
        """
        from sae_pymc.results.plotting import plots

        table, part = self._table(where, category)
        return self._marked(plots.shrinkage(table, part.description.response, ax))

    def plot_cv(
        self,
        *,
        reliability: Sequence[float] = CV_LIMITS,
        category: Any = None,
        ax: Axes | None = None,
        where: Where = None,
    ) -> Axes:
        """Draw each area's coefficient of variation before and after the model.

        The two thresholds of `reliability` are marked where they are within reach.

        Examples
        --------
        >>> ax = milk_fit.plot_cv(reliability=(0.1, 0.2))
        """
        from sae_pymc.results.plotting import plots

        table, _ = self._table(where, category, reliability=reliability)
        return self._marked(plots.cv(table, reliability, ax))

    def plot_outliers(self, *, ax: Axes | None = None, where: Where = None) -> Axes:
        """Draw each area's probability of being an outlier, and name the likeliest.

        Examples
        --------
        >>> milk = sae.datasets.milk()
        >>> model = sae.robust_fay_herriot("spending ~ C(region)", milk, area="area", se="se")
        >>> ax = sae.fit(model).plot_outliers()
        """
        from sae_pymc.results.plotting import plots

        table, part = self._table(where, None)
        if "outlier_probability" not in table:
            raise InputError(
                "This model has no outlier probabilities. Fit sae.robust_fay_herriot with "
                "effects='mixture', or look at plot_residuals(). A ratio has neither: use the fit "
                "that it was taken from."
            )
        return plots.outlier_probabilities(table, part.description.response, ax)

    def plot_residuals(
        self, *, category: Any = None, ax: Axes | None = None, where: Where = None
    ) -> Axes:
        """Draw the leave-one-out residuals against normal quantiles, and name the largest.

        Examples
        --------
        >>> ax = milk_fit.plot_residuals()
        """
        from sae_pymc.results.plotting import plots

        areas, values = self._record.areas, area_residuals(self._record)
        is_shown = matching(areas, where)
        chosen = rows.row_positions(areas, category=category)
        if areas.has_indicators:  # the residuals are of the units, whatever the indicator
            shown = areas.labels[is_shown]
        else:
            chosen = chosen.reshape(len(areas), -1)[is_shown].ravel()
            shown = rows.table_index(areas.labels, areas.categories)[chosen]
        kept, weights = values.index.isin(shown), survey_weights(self._record)
        values = values[kept]
        if values.isna().all():
            raise InputError("These areas have no sample, and so no residuals.")
        return plots.residuals(values, ax, None if weights is None else weights[kept])

    def plot_posteriors(
        self,
        areas: Any = None,
        *,
        others: Mapping[str, Presenting] | None = None,
        name: str | None = None,
        category: Any = None,
        ax: Axes | None = None,
        where: Where = None,
    ) -> Axes:
        """Draw the posterior densities of area means, from this fit and from others.

        Parameters
        ----------
        areas : label or list of labels, optional
            By default all, or among many areas 12 that span the estimates.
        others : dict, optional
            Further fits of the same areas, under their names in the legend.
        name : str, optional
            This fit's name in the legend; the model's by default.
        category, ax, where
            As in `plot_estimates`.

        Examples
        --------
        >>> milk = sae.datasets.milk()
        >>> common = sae.fit(sae.fay_herriot("spending ~ 1", milk, area="area", se="se"))
        >>> ax = milk_fit.plot_posteriors([4, 11], name="Regions", others={"One mean": common})
        """
        from sae_pymc.results.plotting import plots

        name = self._record.description.title if name is None else name
        fits = {} if others is None else others
        if not isinstance(fits, Mapping) or not all(
            isinstance(f, Presenting) for f in fits.values()
        ):
            raise InputError("others must be a dict from names to fits, such as {'Robust': fit}.")
        if name in fits:
            raise InputError(f"Two fits are called '{name}'. Give this one another name=.")
        table, part = self._table(where, category, areas)
        shown = table if areas is not None else rows.spanning(table)
        positions = rows.table_index(part.areas.labels, part.areas.categories).get_indexer(
            shown.index
        )
        if category is None and self._record.areas.has_indicators:
            category = self._record.areas.categories[0]  # type: ignore[index]
        draws = {name: rows.draws_of(part, part.areas, positions, name)}
        for label, fit in fits.items():
            other = shown_part(fit._record, where, category)
            draws[label] = rows.draws_of(other, part.areas, positions, label)
        return self._marked(
            plots.densities(draws, shown, part.description.response, len(table), ax)
        )

    def _table(
        self, where: Where, category: Any, areas: Any = None, **options: Any
    ) -> tuple[pd.DataFrame, Record]:
        """The chosen rows of the table of estimates, and the part of the fit that they are of."""
        part = shown_part(self._record, where, category)
        return estimates(part, **options).iloc[rows.row_positions(part.areas, areas)], part
