"""`Fit`, the user's handle on a result. The work is done in the modules beside this one."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from sae_pymc import _compat
from sae_pymc.errors import warn
from sae_pymc.files.writing import write_estimates
from sae_pymc.results import estimates, inference_data, printing, regions, standing
from sae_pymc.results.change import change
from sae_pymc.results.checks import comparison
from sae_pymc.results.checks.area_effects import region_warning
from sae_pymc.results.checks.changes import change_warning
from sae_pymc.results.checks.convergence import parameter_summary
from sae_pymc.results.estimates import CV_LIMITS
from sae_pymc.results.presenting import Presenting
from sae_pymc.results.ratio import ratio
from sae_pymc.results.record import Record
from sae_pymc.results.validation import Validation, validation_table


class Fit(Presenting):
    """A fitted model: tables, checks, figures and ArviZ data. `fit` and `load` return one.

    Call the class itself only to wrap the result of your own ``pm.sample()``.

    Parameters
    ----------
    model : pymc.Model
        A factory's model.
    idata : DataTree or InferenceData
        What ``pm.sample()`` returned for it.

    Examples
    --------
    >>> model = sae.fay_herriot("spending ~ C(region)", sae.datasets.milk(), area="area", se="se")
    >>> fit = sae.fit(model, seed=1)
    >>> print(fit)
    Fay-Herriot
      Formula    spending ~ C(region)
      Areas      43 (area)
      Benchmark  none
      Prior      coefficients: flat
      Prior      area_variance: flat
      Method     exact, 4,000 independent draws, seed 1
    >>> sae.Fit(model, fit.idata).method
    'pm.sample'
    """

    def __init__(self, model: Any, idata: Any) -> None:
        from sae_pymc.results.packaging import draws_of, package

        self._record = package(model, *draws_of(model, idata), "pm.sample", None)
        for message in self.warnings:
            warn(message)

    @property
    def method(self) -> str:
        """The route that was taken, such as "exact", "gibbs", "nuts" or "pm.sample".

        Examples
        --------
        >>> milk_fit.method
        'exact'
        """
        return self._record.method

    @property
    def seed(self) -> int | None:
        """The seed that reproduces the draws; None for your own ``pm.sample()``.

        Examples
        --------
        >>> milk_fit.seed
        1
        """
        return self._record.seed

    @property
    def warnings(self) -> tuple[str, ...]:
        """What needs a second look. Printing, saving and reporting all carry these.

        Examples
        --------
        >>> milk_fit.warnings
        ()
        """
        return self._record.warnings

    @property
    def calls(self) -> str:
        """The Python calls that `estimate` made; empty for any other fit.

        Run with its ``data``, ``population`` and any ``neighbours``, they give this fit again.

        Examples
        --------
        >>> milk_fit.calls
        ''
        """
        return self._record.calls

    @property
    def validation(self) -> Validation | None:
        """The table of `validate` by which `estimate` chose its route; None for any other fit.

        Examples
        --------
        >>> milk_fit.validation is None
        True
        """
        scores = self._record.validation
        return None if scores is None else validation_table(scores)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, in the container that ``pm.sample`` returns here.

        ``posterior`` has every free variable of the model, so PyMC's predictive sampling takes it.
        ``log_likelihood["y"]`` and ``posterior_predictive["y"]`` have the area effects integrated
        out, and ArviZ pairs them. ``posterior_predictive["y_same_area"]`` is a new sample from the
        same areas. A fit that `loo` refuses has no log likelihood, and that new sample under both
        names. Above 25 million draws × observations all three are left out: `loo` and `waic` do
        not need them, and `log_likelihood` computes on demand. Before ``az.psense``, replace the
        log likelihood by that of ``pm.compute_log_likelihood``.

        Examples
        --------
        >>> milk_fit.idata.posterior["area_mean"].dims
        ('chain', 'draw', 'area')
        """
        return _compat.inference_data(inference_data.groups(self._record))

    def estimates(
        self,
        level: float = 0.95,
        interval: str = "eti",
        scale: str = "mean",
        *,
        reliability: Sequence[float] = CV_LIMITS,
    ) -> pd.DataFrame:
        """The table of area estimates, in the order of the area table.

        Parameters
        ----------
        level : float
            The probability inside ``lower`` and ``upper``.
        interval : {"eti", "hdi"}
            Equal tails, or the narrowest interval.
        scale : {"mean", "total"}
            Totals need population sizes, and leave out the model's own further columns.
        reliability : (float, float)
            The largest CV that counts as "reliable", and as "caution". The rest is
            "unreliable". The defaults are Statistics Canada's.

        Returns
        -------
        DataFrame
            ``n, direct, direct_se, estimate, sd, cv, lower, upper, reliability``, then the
            model's own columns. ``estimate`` is the posterior mean. If the model took smoothed
            errors, they are in ``smoothed_se``, and ``direct_se`` is the design's own.

        Examples
        --------
        >>> milk_fit.estimates()[["direct", "estimate", "sd", "reliability"]].head(2).round(3)
              direct  estimate     sd reliability
        area
        1      1.099     1.026  0.116    reliable
        2      1.075     1.049  0.072    reliable
        """
        return estimates.estimates(self._record, level, interval, scale, reliability)

    def benchmarked(self, benchmark: Any) -> "Fit":
        """A new fit whose estimates meet the survey's own figures, and keep their uncertainty.

        Positive amounts move by a ratio in each region, and shares by a ratio of their odds. Each
        ``sd`` is the root of the posterior variance plus the squared adjustment (Datta, Ghosh,
        Steorts and Maples 2011), and the draws carry that into every interval and probability.
        LOO and the checks stay those of this fit. A figure without error, as from a register,
        belongs in the factory's ``benchmark``.

        Parameters
        ----------
        benchmark : "sample", float, Benchmark, or a list of these
            The figures, at one level or several. Regions inside larger ones are first adjusted
            to agree with them, and crossed levels are met together. In a poverty map, a level
            may be a mapping from indicators to their figures.

        Returns
        -------
        Fit

        Warns
        -----
        FitWarning
            If the figures are far from the model's, or an area is missing from its region.

        Examples
        --------
        >>> regions = sae.Benchmark({1: 1.0, 2: 1.1, 3: 1.2, 4: 0.75}, by="region", weights="n")
        >>> table = milk_fit.benchmarked(regions).aggregate("region", "n")
        >>> table[["estimate", "sd"]].round(2).T
        region       1     2     3     4
        estimate  1.00  1.10  1.20  0.75
        sd        0.04  0.07  0.04  0.04
        """
        from sae_pymc.results.benchmarking.moving import benchmarked

        record = benchmarked(self._record, benchmark)
        for message in record.warnings:
            if message not in self._record.unbenchmarked.warnings:
                warn(message)
        return from_record(record)

    def ratio(self, numerator: Any, denominator: Any) -> "Fit":
        """A fit of the ratio of some categories or outcomes, from their joint draws.

        Its tables, figures, report and release are of the ratio. A region's is the ratio of its
        totals, and ``scale="total"`` gives the numerator's. Benchmark first, if at all.

        Parameters
        ----------
        numerator, denominator : label or list of labels
            Categories of a multinomial model, or values of the column ``outcome``. A list is added
            up, so the unemployment rate is ``ratio("unemployed", ["employed", "unemployed"])``.

        Examples
        --------
        >>> travel = pd.DataFrame({"town": list("ABCD"), "car": [20, 9, 31, 4], "bus": [6, 7, 2, 0],
        ...                        "foot": [3, 8, 5, 1]})
        >>> model = sae.dirichlet_multinomial(travel, area="town", counts=["car", "bus", "foot"])
        >>> by_bus = sae.fit(model, seed=1).ratio("bus", ["car", "bus"])
        >>> by_bus.estimates()["direct"].round(2).tolist()
        [0.23, 0.44, 0.06, 0.0]
        """
        return from_record(ratio(self._record, numerator, denominator))

    def aggregate(
        self,
        by: Any,
        weights: Any = None,
        *,
        level: float = 0.95,
        interval: str = "eti",
        scale: str = "mean",
        reliability: Sequence[float] = CV_LIMITS,
        category: Any = None,
    ) -> pd.DataFrame:
        """The table of `estimates` for regions, from the joint draws.

        Parameters
        ----------
        by : str, list of str, mapping or None
            Columns of the area table, a mapping from area to region, or None for all areas. Rows
            are combined over every column that is not named: to keep the years apart, give
            ``["region", "year"]``. Areas without a region are left out, with a note.
        weights : str or mapping, optional
            The default is the population size, else the trials.
        level, interval, scale, reliability
            As in `estimates`.
        category : label or list of labels, optional
            The categories or indicators to combine. Indicators that are no averages, such as
            the Gini coefficient, are refused here, and otherwise left out with a warning.

        Warns
        -----
        FitWarning
            If the regions differ by more than the model allows, so that their intervals are too
            short.

        Examples
        --------
        >>> milk_fit.aggregate("region", weights="n")["estimate"].round(2).tolist()
        [1.0, 1.13, 1.2, 0.72]
        """
        table = regions.aggregate(
            self._record, by, weights, level, interval, scale, reliability, category
        )
        # A benchmark may have fixed these very regions.
        if table["sd"].any() and (doubt := region_warning(self._record, by, weights)):
            warn(doubt)
        return table

    def change(
        self,
        over: str,
        start: Any,
        end: Any,
        *,
        level: float = 0.95,
        by: Any = None,
        weights: Any = None,
        scale: str = "mean",
    ) -> pd.DataFrame:
        """The value at ``end`` minus that at ``start``, from the joint draws.

        It serves years, and equally men against women. The two estimates share parameters and
        effects, so the sd of their difference cannot be had from the table of `estimates`.

        Parameters
        ----------
        over : str
            One of the columns in ``area``, such as "year".
        start, end : label or list of labels
            Two of its values. A list stands for their average, as in ``[2017, 2018, 2019]``.
        level : float
            The probability inside ``lower`` and ``upper``.
        by : str, list of str or mapping, optional
            Regions, as in `aggregate`; ``[]`` for all areas together. By default there is a row
            for each combination of the other columns in ``area``.
        weights : str or mapping, optional
            With ``by``, as in `aggregate`.
        scale : {"mean", "total"}
            Totals need population sizes, and change with those too.

        Returns
        -------
        DataFrame
            ``estimate, sd, lower, upper, probability_of_increase``. Printing it adds what the
            model assumes of the sampling errors, which is kept in ``attrs["notes"]``. A change
            that the factory's benchmark fixes has no probability.

        Warns
        -----
        FitWarning
            In a panel, if the intervals of these changes can be expected to cover under 85%.

        Examples
        --------
        >>> counts, _ = sae.datasets.north_carolina()
        >>> model = sae.beta_binomial(
        ...     counts, area=["county", "period"], successes="deaths", trials="births"
        ... )
        >>> sae.fit(model, seed=1).change("period", "1974-78", "1979-84").shape
        (100, 5)
        """
        table = change(self._record, over, start, end, level, by, weights, scale)
        if by is None and (doubt := change_warning(self._record, over, start, end)):
            warn(doubt)
        return table

    def exceedance(
        self, threshold: float | str, *, scale: str = "mean", by: Any = None, weights: Any = None
    ) -> pd.Series:
        """The probability that each area's mean, or total, is above ``threshold``.

        The threshold "whole" is the mean of all areas, in the same year if there are several. It
        is uncertain too, and is taken from the same draws. ``by`` gives the probabilities of
        regions. It and ``weights`` are as in `aggregate`.

        Examples
        --------
        >>> int((milk_fit.exceedance(0.3) > 0.95).sum())
        43
        >>> milk_fit.exceedance("whole", by="region", weights="n").round().tolist()
        [1.0, 1.0, 1.0, 0.0]
        """
        return standing.exceedance(self._record, threshold, scale, by, weights)

    def ranks(
        self,
        level: float = 0.95,
        *,
        ascending: bool = True,
        within: Any = None,
        by: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Each area's median ``rank`` and its interval. Rank 1 is the smallest, if ascending.

        ``within`` names the columns inside whose groups the areas are ranked, such as "year" or
        "region". It is required if ``area`` has several columns; ``[]`` ranks all rows together.
        ``by`` ranks regions. It and ``weights`` are as in `aggregate`.

        Examples
        --------
        >>> milk_fit.ranks().columns.tolist()
        ['rank', 'lower', 'upper']
        >>> milk_fit.ranks(by="region", weights="n")["rank"].tolist()
        [2.0, 3.0, 4.0, 1.0]
        """
        return standing.ranks(self._record, level, ascending, within, by, weights)

    def summary(self) -> pd.DataFrame:
        """ArviZ's summary of the parameters, with 95% intervals.

        Examples
        --------
        >>> float(milk_fit.summary().loc["area_variance", "mean"].round(2))
        0.02
        """
        return parameter_summary(self._record)

    def loo(self, *, leave_out: str | None = None) -> Any:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling.

        Parameters
        ----------
        leave_out : str, optional
            "area" in a unit-level model, which leaves out a "unit" by default. With several
            domain columns, one of them leaves out a whole county, say, or a whole year.

        Returns
        -------
        ELPDData
            ArviZ's result: ``elpd``, ``se``, ``p``, and ``elpd_i`` and ``pareto_k`` by point.

        Examples
        --------
        >>> round(milk_fit.loo().elpd)
        6
        """
        return comparison.loo(self._record, leave_out)

    def waic(self, *, leave_out: str | None = None) -> Any:
        """WAIC on the scale of `loo`, with ``elpd``, ``se``, ``p`` and ``elpd_i``.

        Examples
        --------
        >>> milk_fit.waic().elpd_i.shape
        (43,)
        """
        return comparison.waic(self._record, leave_out)

    def log_likelihood(self, *, leave_out: str | None = None) -> xr.DataArray:
        """The pointwise log likelihood behind `loo`, with the area effects integrated out.

        Examples
        --------
        >>> milk_fit.log_likelihood().dims
        ('chain', 'draw', 'sampled_area')
        """
        return inference_data.log_likelihood(self._record, leave_out)

    def export(self, path: str | os.PathLike[str], table: Any = None) -> None:
        """Write `estimates`, or another ``table`` of this fit, as ``.csv`` or ``.xlsx``.

        A dict of tables gives a workbook with a sheet for each. Codes stay text, and no label can
        become a spreadsheet formula. Nothing is rounded or withheld: to publish, use `release`.

        Examples
        --------
        >>> milk_fit.export("regions.xlsx", milk_fit.aggregate("region", weights="n"))
        """
        write_estimates(self.estimates() if table is None else table, path)

    def save(self, path: str | os.PathLike[str], *, compact: bool = False) -> None:
        """Write one netCDF file, which `load` reads back and plain ArviZ opens.

        Parameters
        ----------
        path : path
            The file, usually ending in ``.nc``.
        compact : bool
            Leave out ``log_likelihood`` and ``posterior_predictive``, which are often two thirds
            of the file. `load` computes them again, and gives the same results.

        Examples
        --------
        >>> milk_fit.save("milk.nc")
        """
        from sae_pymc.results.storage.saving import write_record

        write_record(self._record, path, compact)

    def __getstate__(self) -> dict[str, Any]:
        return {"_record": self._record}

    def __repr__(self) -> str:
        return printing.as_text(self._record)

    def _repr_html_(self) -> str:
        return printing.as_html(self._record)


def from_record(record: Record) -> Fit:
    fit = Fit.__new__(Fit)
    fit._record = record
    return fit
