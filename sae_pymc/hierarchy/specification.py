"""What a factory knows about its model, and how that travels with the ``pm.Model``."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from sae_pymc._types import Array, Samples
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.description import Description, ExtraTable
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.hierarchy.precision import double_precision
from sae_pymc.hierarchy.sameness import Parts, parts_of, same_structure
from sae_pymc.inputs.areas import AreaTable
from sae_pymc.inputs.coordinates import coordinate
from sae_pymc.numerics.area_residuals import ActualUnits, AreaResiduals
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.free_variables import FreeVariables
from sae_pymc.numerics.likelihood import Likelihood
from sae_pymc.numerics.run import Route, Run

NO_VARIANCE = (
    "With so few sampled areas, the prediction for an unsampled one has no finite variance: its "
    "sd is infinite. Its interval holds."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification(ABC):
    """A model's checked data and priors, with its two forms: `build` and `routes`.

    A factory checks its input, makes one of these and returns ``specification.model()``.
    """

    areas: AreaTable
    constraint: Constraint | None
    prior: Any

    @abstractmethod
    def describe(self) -> Description:
        """The model in words."""

    @abstractmethod
    def build(self, model: pm.Model) -> None:
        """Add the hierarchy to ``model``, which is open and has the ``area`` coordinate.

        It holds the response as ``pm.Data`` and defines ``area_mean``.
        """

    @abstractmethod
    def routes(self) -> dict[str, Route]:
        """The routes among "exact" and "gibbs" that cover this prior, the default first."""

    @abstractmethod
    def likelihood(self) -> Likelihood:
        """The observations and their distribution, were there no benchmark."""

    def likelihood_given(self, figures: Constraint) -> Likelihood:
        """The same, with each observation given all the others and these outside ``figures``.

        A model must have it unless `no_comparison` rules out a score for all its benchmarks.
        """
        raise NotImplementedError

    @property
    def is_conditioned(self) -> bool:
        """Whether there is a benchmark that changes the posterior, as against adjusting draws."""
        return self.constraint is not None

    @property
    def constraints(self) -> dict[int | None, Constraint]:
        """The benchmark, if any: under None, or under the position of each indicator with one."""
        return {} if self.constraint is None else {None: self.constraint}

    @property
    def random_terms(self) -> Terms | None:
        """Those of the formula, in a model that takes them."""
        return None

    @property
    def prefixes(self) -> list[str]:
        """What goes before the terms' variables, in a model that has them several times."""
        return [""]

    def free_variables(self) -> FreeVariables | None:
        """What gives the free variables of `build` that the routes leave out, if there are any."""
        return None

    def saved_likelihood(self, posterior: Samples) -> Likelihood:
        """The likelihood that a fit with these draws keeps: given any benchmark that it can be."""
        if self.constraint is None or self.no_comparison():
            return self.likelihood()
        return self.likelihood_given(self.linear_figures(posterior))

    def linear_figures(self, posterior: Samples) -> Constraint:
        """The benchmark as a linear function of what the model's effects add up to."""
        assert self.constraint is not None
        return self.constraint

    @property
    def values_per_draw(self) -> int:
        """Roughly how many numbers a fast route keeps for each draw."""
        return self.areas.direct.size

    def refined(self, posterior: Samples, rng: np.random.Generator) -> dict[str, Array]:
        """Exact draws of variables that the hierarchy can only approximate, such as counts.

        They replace those that PyMC drew from the unchanged model.
        """
        return {}

    def predictions(self, posterior: Samples, rng: np.random.Generator) -> dict[str, Array]:
        """Variables shaped like ``area_mean`` that join any route's draws, such as counts."""
        return {}

    def columns(self, posterior: Samples) -> dict[str, Array]:
        """Further columns of the table, from any route's draws. The route's own come first.

        In ``sd``, infinity marks an area whose variance does not exist and NaN any other.
        """
        return {}

    def tables(self, posterior: Samples) -> tuple[ExtraTable, ...]:
        """The model's own checks, which `Fit.diagnostics` and the report show after the others."""
        return ()

    def survey_estimates(self, posterior: Samples) -> tuple[Array, Array]:
        """Design-based estimates that the fit is checked against, and their standard errors.

        A unit-level model corrects them for its sample's covariates. NaN skips an entry.
        """
        return self.areas.direct, self.areas.direct_se

    def area_residuals(self, posterior: Samples) -> tuple[AreaResiduals, ...]:
        """For the checks on the areas' sizes and regions. A model in parts has several."""
        return ()

    def actual_units(self, estimates: Array) -> ActualUnits | None:
        """If ``area_mean`` leaves out the chance variation of an area's own units."""
        return None

    def fit_warnings(self, posterior: Samples) -> tuple[str, ...]:
        """What the draws show to be wrong, beyond the checks that all models share."""
        return ()

    def warnings(self) -> tuple[str, ...]:
        """What looks wrong in the input, and is not surely wrong."""
        return ()

    def no_comparison(self) -> str:
        """Why the model has no pointwise log likelihood; empty if it has one.

        The rule for a benchmark is the same in every model: an unweighted posterior that is
        conditioned on outside figures is scored given them, and no other has a score.
        """
        if self.constraint is None:
            return ""
        if self.constraint.from_sample:
            reason = "to a figure that is made from every observation, so none can be left out"
        elif not self.is_conditioned:
            reason = "by adjusting its draws, which no likelihood describes"
        elif self.likelihood().survey_weights() is not None:
            reason = "under survey weights, so it has no distribution given the figures"
        else:
            return ""
        return (
            f"The model is benchmarked {reason}. Compare the models without the benchmark, then "
            "benchmark the one that you choose."
        )

    def unbenchmarked_draws(self, rng: np.random.Generator) -> Array:
        """A few draws of ``area_mean`` without the benchmark, for the checks on its figures."""
        plain = replace(self, constraint=None)
        routes = plain.routes() or replace(plain, prior=None).routes()
        return next(iter(routes.values()))(Run(200, 1, rng)).variables["area_mean"]

    def model(self) -> pm.Model:
        """The hierarchy, carrying this specification and a snapshot of itself."""
        coords = {"area": self.areas.coordinate.tolist()}
        if self.areas.categories is not None:
            coords["category"] = self.areas.categories
        # Recording the line that made each tensor would take a quarter of the time.
        untraced = pytensor.config.change_flags(traceback__limit=0)
        with double_precision(), untraced, pm.Model(coords=coords, model=None) as model:
            self.build(model)
        for name, labels in list(model.coords.items()):
            if labels is not None:
                model.set_dim(name, len(labels), coordinate(labels))
        origin = Origin(self, parts_of(model), _data(model))
        # Tags survive pickling, `model.copy()` and `pm.do`, which attributes of the model do not.
        for variable in model.data_vars:
            variable.tag.sae_origin = origin
        return model


@dataclass(frozen=True, eq=False, repr=False)
class Origin:
    """A specification, and its model as the factory left it.

    ``call`` and ``fingerprint`` are as in `Record`, and `recorded` fills them.
    """

    specification: Specification
    parts: Parts
    data: dict[str, Array]
    call: dict[str, str] = field(default_factory=dict)
    fingerprint: dict[str, str] = field(default_factory=dict)

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self

    @property
    def structure(self) -> list[Any]:
        """The factory's variables."""
        return list(self.parts.values())

    def structure_changed(self, model: pm.Model) -> bool:
        return not same_structure(self.parts, parts_of(model))

    def data_changed(self, model: pm.Model) -> bool:
        now = {v.name: v.get_value(borrow=True) for v in model.data_vars}
        return any(
            name not in now or not np.array_equal(values, now[name], equal_nan=True)
            for name, values in self.data.items()
        )

    def changed(self, model: pm.Model) -> bool:
        """Whether the collapsed forms may no longer describe ``model``."""
        return self.structure_changed(model) or self.data_changed(model)


def origin_of(model: pm.Model) -> Origin:
    """Find the factory's record in a model."""
    for variable in getattr(model, "data_vars", ()):
        if hasattr(variable.tag, "sae_origin"):
            return variable.tag.sae_origin
    raise InputError(
        "Expected a model from a factory such as sae.fay_herriot or sae.nested_error, "
        f"not this {type(model).__name__}. Sample any other PyMC model with pm.sample()."
    )


def _data(model: pm.Model) -> dict[str, Array]:
    return {variable.name: variable.get_value() for variable in model.data_vars}
