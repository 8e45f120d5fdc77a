"""The methods of a `Fit` that make maps, the report and the release.

The modules that draw are imported on first use, since matplotlib is slow to load.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from sae_pymc.errors import InputError
from sae_pymc.files.atomic import atomic_path
from sae_pymc.results.change import change, span_text
from sae_pymc.results.checks.diagnostics import Diagnostics
from sae_pymc.results.checks.everything import all_checks
from sae_pymc.results.estimates import CV_LIMITS
from sae_pymc.results.record import Record
from sae_pymc.results.selection import Where, heading, shown_part

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Publishing:
    """Maps, the report and the release, made from a record alone."""

    _record: Record

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return all_checks(self._record)

    def _marked(self, ax: Axes) -> Axes:
        """A figure of the estimates, which says so if `benchmarked` has moved them."""
        from sae_pymc.results.plotting.canvas import footnote

        if levels := " and ".join(self._record.benchmarked_regions):
            footnote(ax, f"Benchmarked {levels}. The uncertainty includes the adjustment.")
        return ax

    def plot_map(
        self,
        shapes: Any,
        *,
        on: str | None = None,
        column: str | pd.Series = "estimate",
        category: Any = None,
        cmap: Any = "viridis",
        insets: bool = True,
        ax: Axes | None = None,
        where: Where = None,
    ) -> Axes:
        """Draw a map of the estimates. Shapes without a value are grey.

        A `FitWarning` names the areas that match no shape.

        Parameters
        ----------
        shapes : GeoDataFrame, path or dict
            The outlines. GeoJSON needs no further package; other files need the ``maps`` extra.
            Longitudes and latitudes are drawn in an equal-area projection.
        on : str, optional
            The property of the shapes that holds the area's label. By default it is the one
            that matches the most areas.
        column : str or Series
            A column of `estimates`, or any values indexed by area.
        category : label
            The category to show; required in a multinomial model. A poverty map shows its
            first indicator by default.
        cmap : str or Colormap
            The colours.
        insets : bool
            Whether to move far-off groups of shapes, such as Hawaii, into framed insets.
        ax, where
            As in `plot_estimates`. If ``area`` has several columns, ``where`` must choose one
            value of each but the place, as in ``{"year": 2023}``.

        Examples
        --------
        >>> def square(x, y):
        ...     ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
        ...     return {"type": "Polygon", "coordinates": [ring]}
        >>> features = [{"properties": {"code": i}, "geometry": square(*divmod(i, 5))}
        ...             for i in range(45)]
        >>> ax = milk_fit.plot_map({"features": features}, on="code", column="cv")
        """
        from sae_pymc.results.plotting import map_values, maps

        values, label = map_values.mapped(self._record, column, where, category)
        area_map = maps.match_shapes(shapes, values.index, on, insets)
        return self._marked(maps.choropleth(area_map, values, label, cmap, ax))

    def plot_change(
        self,
        shapes: Any,
        over: str,
        start: Any,
        end: Any,
        *,
        probability: bool = False,
        on: str | None = None,
        category: Any = None,
        insets: bool = True,
        ax: Axes | None = None,
        where: Where = None,
    ) -> Axes:
        """Draw a map of `change`: falls in orange and rises in purple.

        Parameters
        ----------
        shapes
            As in `plot_map`.
        over, start, end
            As in `change`.
        probability : bool
            Whether to show the probability of an increase, and not its size.
        on, category, insets, ax, where
            As in `plot_map`.

        Examples
        --------
        >>> counts, outlines = sae.datasets.north_carolina()
        >>> model = sae.beta_binomial(
        ...     counts, area=["county", "period"], successes="deaths", trials="births"
        ... )
        >>> ax = sae.fit(model).plot_change(outlines, "period", "1974-78", "1979-84")
        """
        from sae_pymc.results.plotting import map_values, maps

        part = shown_part(self._record, where, category)
        table = change(part, over, start, end)
        map_values.require_one_row_each(part.areas, over)
        column = "probability_of_increase" if probability else "estimate"
        span = f"{span_text(start)} to {span_text(end)}"
        label = f"Probability of an increase, {span}"
        if not probability:
            label = f"Change in {part.description.response}, {span}"
        area_map = maps.match_shapes(shapes, table.index, on, insets)
        return self._marked(maps.change_map(area_map, table[column], label, probability, ax))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        level: float = 0.95,
        reliability: Sequence[float] = CV_LIMITS,
        columns: str | Sequence[str] = (),
        shapes: Any = None,
        on: str | None = None,
        change: tuple[str, Any, Any] | None = None,
        outcome: str | None = None,
        names: Any = None,
        percent: bool = False,
        unit: str | None = None,
    ) -> Path:
        """Write one HTML file that needs no network: warnings, model, figures, table and checks.

        The reader chooses the year, or any other column of ``area``, and the indicator.

        Parameters
        ----------
        path : str or Path
            The file, whose name ends in ``.html``. An existing one is replaced.
        title : str, optional
            The heading.
        level, reliability
            As in `estimates`.
        columns : str or list of str
            Columns of the table of areas to show beside each label, such as its name. The
            report's search box looks in them too.
        shapes, on
            As in `plot_map`, to add a map.
        change : (str, label, label), optional
            ``over``, ``start`` and ``end`` of a `change` to show, as in ``("year", 2019, 2023)``.
        outcome, names, percent, unit
            As in `release`. The table, the figures and the warnings then use them.

        Returns
        -------
        Path
            The file.

        Examples
        --------
        >>> milk_fit.report("milk.html", title="Spending on milk", columns="region").name
        'milk.html'
        """
        from sae_pymc.results.report import page
        from sae_pymc.results.report.wording import Wording

        record, target = self._record, Path(path).expanduser()
        if target.suffix.lower() not in {".html", ".htm"}:
            raise InputError(f"Cannot write a report to '{path}': the name must end in .html.")
        _check_on(on, shapes)
        if change is not None and not (isinstance(change, tuple | list) and len(change) == 3):
            raise InputError(
                f"change is a column and two of its values, as in ('year', 2019, 2023), not "
                f"{change!r:.60}."
            )
        wording = Wording.of(record, outcome, names, percent, unit)
        if title is None:
            title = outcome or heading(record.description.response)
        with atomic_path(target) as temporary:
            options = page.Options(title, level, reliability, columns, shapes, on, change, wording)
            temporary.write_text(page.render(self._diagnostics, options), encoding="utf-8")
        return target

    def release(
        self,
        folder: str | os.PathLike[str],
        *,
        outcome: str | None = None,
        names: Any = None,
        levels: Sequence[str | None] = (),
        percent: bool = False,
        decimals: int | None = None,
        totals: bool = False,
        max_cv: float | None = None,
        max_width: float | None = None,
        min_population: float | None = None,
        shapes: Any = None,
        previous: Any = None,
        on: str | None = None,
        unit: str | None = None,
        whole: str | None = None,
        weights: Any = None,
        category: Any = None,
        source: str | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Write the files for the public: CSV tables, ``tables.xlsx`` and ``index.html``.

        They hold rounded estimates with 95% intervals, and no direct estimate, draw or withheld
        value. They replace an earlier release in the folder all at once.

        Parameters
        ----------
        folder : path
            Where to write. It is made if need be.
        outcome : str, optional
            What is estimated, in the reader's words, such as "People in poverty".
        names : str or mapping, optional
            The column of the areas' names, or a mapping from their codes. To name the levels too,
            a dict from the area's column and the levels to such columns or mappings.
        levels : list of str or None
            Columns of the table of areas that each get a table, and None for the whole. Years are
            kept apart. An area whose column is blank belongs to no group of that level.
        percent : bool
            Whether to show shares as percentages.
        decimals : int, optional
            Of the published numbers. By default, enough for two digits of a typical sd.
        totals : bool
            Whether to add the totals, such as counts of people. They need the model's ``size``.
        max_cv, max_width : float, optional
            A row is withheld as unreliable if its CV, as a fraction, or the width of its interval,
            in the published unit, is larger.
        min_population : float, optional
            A row with fewer units is withheld as confidential, and so is any other that is needed
            to keep it from being found by subtraction.
        shapes, on
            As in `plot_map`, for the page's maps.
        previous : Fit or path, optional
            The fit of the last release, to add a sheet of `revisions`.
        unit : str, optional
            That of the estimates, such as "euros", or "%" if they are percentages already.
        whole : str, optional
            The name of all areas together, such as "Chile".
        weights : str or mapping, optional
            As in `aggregate`. They also count as populations, if the model has no sizes.
        category : label or list of labels, optional
            The categories, indicators or outcomes to publish; all by default.
        source : str, optional
            Where the data come from, and whom to ask.

        Returns
        -------
        dict of DataFrame
            The tables as published: "areas", each level, "whole" and "revisions".

        Examples
        --------
        >>> tables = milk_fit.release("milk", outcome="Spending on milk", levels=["region", None],
        ...                           weights="n", decimals=2, max_cv=0.15)
        >>> tables["whole"][["name", "estimate"]].to_numpy().tolist()
        [['All areas', 0.96]]
        """
        from sae_pymc.results.release.options import Options
        from sae_pymc.results.release.writing import release
        from sae_pymc.results.revisions import record_of

        options = Options(
            outcome=outcome, names=names, levels=levels, percent=percent, decimals=decimals,
            totals=totals, max_cv=max_cv, max_width=max_width, min_population=min_population,
            shapes=shapes, on=on, unit=unit, whole=whole, weights=weights, category=category,
            source=source,
        )  # fmt: skip
        _check_on(on, shapes)
        earlier = None if previous is None else record_of(previous, "previous")
        return release(self._record, folder, options, earlier)


def _check_on(on: str | None, shapes: Any) -> None:
    if on is not None and shapes is None:
        raise InputError("on names a property of the shapes, so it needs shapes= too.")
