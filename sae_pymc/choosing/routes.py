"""The few routes that suit a `Situation`, each as a `Script` that ends in a model.

``docs/real-populations.md`` has the evidence for these choices.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_pymc._types import Array
from sae_pymc.choosing.calls import Name, Script
from sae_pymc.choosing.situation import Situation
from sae_pymc.inputs.random_terms import spelled
from sae_pymc.survey.design import names_in

SAE, DATA, POPULATION = Name("sae"), Name("data"), Name("population")

_AREAS_PER_COVARIATE, _UNITS_PER_COVARIATE, _MOST_OF_AREAS = 10, 20, 5
_MOST_INFLATION = 1e4  # of a coefficient's variance, by the other covariates
_MOST_UNITS_WITHOUT_NEED = 10_000
_FEWEST_CASES = 3  # in the median area
_CASES_FOR_SIZE = 150  # in the whole sample


def _unused(name: str, *tables: pd.DataFrame) -> str:
    """The name, or one like it, with which no column begins."""
    while any(str(column).startswith(name) for table in tables for column in table.columns):
        name = f"area_{name}"
    return name


def _are_collinear(values: Array) -> bool:
    if not values.std(0).all() or len(values) <= values.shape[1] + 1:
        return True
    scores = (values - values.mean(0)) / values.std(0)
    return bool(np.linalg.eigvalsh(scores.T @ scores / len(scores))[0] < 1 / _MOST_INFLATION)


def _quoted(names: Sequence[str]) -> list[str]:
    return [spelled([name]) for name in names]


@dataclass(frozen=True, eq=False)
class Routes:
    seen: Situation

    def scripts(self) -> dict[str, Script]:
        """By name. The first is the one to start from."""
        seen, kind = self.seen, self.seen.kind
        if kind == "trait":
            by_area = {"binomial by area": self._binomial_by_area()}
            if seen.typical_cases >= _FEWEST_CASES:  # with fewer, the arcsine misses regions
                by_area["fay_herriot on arcsines"] = self._fay_herriot("arcsine")
            by_unit = {"binomial by unit": self._by_unit("binomial")}
        else:
            name, scale = (
                ("fay_herriot on logs", "log") if kind == "skewed" else ("fay_herriot", None)
            )
            by_area = {name: self._fay_herriot(scale)}
            by_unit = {"mixed_model": self._by_unit("mixed_model")}
            if seen.is_census and kind != "symmetric":
                by_unit = {
                    "poverty_map": self._by_unit("poverty_map", indicators=["mean"])
                } | by_unit
        if seen.biases_direct_estimates:
            return by_unit
        if seen.of_units and (seen.is_census or kind != "trait"):
            return by_unit | by_area
        # Without the units' covariates, their rows say little more than their areas' means.
        return by_area if len(seen.data) > _MOST_UNITS_WITHOUT_NEED else by_area | by_unit

    @cached_property
    def _numeric(self) -> list[str]:
        return [name for name in self.seen.of_areas if self.seen.is_numeric(name)]

    @cached_property
    def _log_size(self) -> str | None:
        """Its column, if the cases are so few that it goes under the horseshoe too."""
        seen = self.seen
        is_scarce = seen.is_rare and seen.cases < _CASES_FOR_SIZE
        return _unused("log_size", seen.population) if is_scarce else None

    @property
    def _means(self) -> list[str]:
        """The numeric covariates in the table of areas."""
        return [*self._numeric, *filter(None, [self._log_size])]

    @cached_property
    def _labels(self) -> list[str]:
        return [name for name in self.seen.of_areas if not self.seen.is_numeric(name)]

    @cached_property
    def _shrinks_means(self) -> bool:
        """Whether the areas or the cases are too few for a free coefficient of each."""
        seen, count = self.seen, len(self._means)
        if not count:
            return False
        many = count > min(_MOST_OF_AREAS, len(seen.sampled) / _AREAS_PER_COVARIATE)
        return many or seen.is_rare or _are_collinear(seen.area_means(self._means)[seen.sampled])

    def _shrinks_units(self, names: list[str]) -> bool:
        seen = self.seen
        units = seen.cases if seen.kind == "trait" else len(seen.data)
        values = seen.data[names].to_numpy(float, na_value=np.nan)
        usable = bool(names) and np.isfinite(values).all()
        return usable and (len(names) > units / _UNITS_PER_COVARIATE or _are_collinear(values))

    @property
    def _area(self) -> str | list[str]:
        return self.seen.area[0] if len(self.seen.area) == 1 else self.seen.area

    def _formula(self, response: str, free: list[str], shrunk: list[str]) -> str:
        seen, area = self.seen, spelled(self.seen.area)
        terms = [*free, *([f"horseshoe({' + '.join(shrunk)})"] if shrunk else [])]
        terms += [] if self._log_size else ["log(size())"]
        terms += [*(f"(1 | {name})" for name in _quoted(seen.regions)), f"by_size({area})"]
        terms += [f"bym2({spelled(seen.area[:1])})"] if seen.has_neighbours else []
        terms += [] if seen.has_neighbours and len(seen.area) == 1 else [f"(1 | {area})"]
        return f"{spelled([response])} ~ {' + '.join(terms)}"

    def _model(self, script: Script, factory: str, *given: Any, **options: Any) -> Script:
        neighbours = Name("neighbours") if self.seen.has_neighbours else None
        script.let(
            "model", SAE.call(factory, *given, area=self._area, **options, neighbours=neighbours)
        )
        return script

    def _area_table(self, script: Script) -> tuple[Name, str]:
        """The variable that has a row per area, and its column of sizes."""
        seen, areas, size = self.seen, POPULATION, self.seen.size
        if size is None:
            size = _unused("units", seen.population)
            columns = {size: (seen.area[0], "size")}
            columns |= {name: (name, "first") for name in (*seen.regions, *self._labels)}
            columns |= {name: (name, "mean") for name in self._numeric}
            columns = {name: how for name, how in columns.items() if name not in seen.area}
            grouped = areas.call("groupby", self._area, as_index=False, sort=False, observed=True)
            areas = script.let("areas", grouped.call("agg", **columns))
        if self._log_size:
            areas = script.let("areas", areas.call("eval", f"{self._log_size} = log(`{size}`)"))
        return areas, size

    def _direct(self, script: Script) -> tuple[Name, str]:
        seen, sample, weights = self.seen, DATA, self.seen.weights
        areas, size = self._area_table(script)
        if weights is None:
            weights = _unused("weight", seen.data)
            sample = DATA.call("assign", **{weights: 1})
        table = SAE.call(
            "direct", sample, seen.y, area=self._area, weights=weights, strata=seen.strata,
            clusters=seen.clusters, population=areas,
            lonely_cluster=None if seen.strata is None else "adjust",
        )  # fmt: skip
        return script.let("table", table), size

    def _formula_by_area(self, response: str) -> str:
        free, shrunk = ([], self._means) if self._shrinks_means else (self._means, [])
        return self._formula(response, _quoted([*free, *self._labels]), _quoted(shrunk))

    def _binomial_by_area(self) -> Script:
        table, size = self._direct(script := Script())
        formula = self._formula_by_area("effective_successes")
        return self._model(
            script, "binomial", formula, table, trials="effective_n", size=size, finite=True
        )

    def _fay_herriot(self, transform: str | None) -> Script:
        table, size = self._direct(script := Script())
        script.let(
            "table", SAE.call("smooth_variances", table, area=self._area, transform=transform)
        )
        return self._model(
            script, "fay_herriot", self._formula_by_area("direct"), table, se="smoothed_se", n="n",
            size=size, transform=transform,
        )  # fmt: skip

    def _by_unit(self, factory: str, **options: Any) -> Script:
        """A unit's own covariates need a census, unless the model is linear in them."""
        seen, script = self.seen, Script()
        own = [x for x in seen.of_units if seen.is_census or seen.is_numeric(x)]
        own = own if seen.is_census or factory == "mixed_model" else []
        numeric = [x for x in own if seen.is_numeric(x) and seen.data[x].dtype.kind in "biuf"]
        shrunk = numeric if self._shrinks_units(numeric) else []
        free = _quoted([name for name in (*own, *self._labels) if name not in shrunk])
        lent = [name for name in (*seen.regions, *self._labels) if name not in seen.data]
        sample, population = DATA, POPULATION
        if lent or self._shrinks_means:
            areas = self._area_table(script)[0].call("set_index", self._area)
            for name, spelling in seen.respelled.items():
                labels = sample.call("get", name).call("astype", "object").call("replace", spelling)
                sample = script.let("sample", sample.call("assign", **{name: labels}))
        if lent:
            sample = script.let(
                "sample", sample.call("join", areas.call("filter", lent), on=self._area)
            )
        if self._shrinks_means:
            prefix = _unused("mean_", seen.data, seen.population)
            means = script.let(
                "means", areas.call("filter", self._means).call("add_prefix", prefix)
            )
            sample = script.let("sample", sample.call("join", means, on=self._area))
            population = script.let("cells", population.call("join", means, on=self._area))
            shrunk = [*shrunk, *(prefix + name for name in self._means)]
        else:
            free += [f"mean({name})" for name in _quoted(self._means)]
        design = {"size": seen.size, "weights": seen.weights}
        design["clusters"] = next(iter(names_in(seen.clusters, "clusters")), None)
        formula = self._formula(seen.y, free, _quoted(shrunk))
        return self._model(
            script, factory, formula, sample, population=population, **design, **options
        )
