"""What the area-level models share: their data, transforms and benchmarks."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sae_pymc._runtime.threads import map_blocks
from sae_pymc._types import Array, Mask, Samples
from sae_pymc.errors import InputError
from sae_pymc.hierarchy.specification import Specification
from sae_pymc.inputs.area_level import AreaLevelData
from sae_pymc.inputs.error_checks import log_shortfall, sample_sizes
from sae_pymc.inputs.outcomes import about
from sae_pymc.inputs.random_terms import spelled
from sae_pymc.inputs.shared_sample import unlike_outcomes, unstated_correlation
from sae_pymc.numerics.area_residuals import (
    TAKES_TERMS,
    ActualUnits,
    AreaResiduals,
    few_draws,
    relative_gain,
)
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.gaussian.independent_areas import GaussianAreas
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.run import Draws, Route, Run
from sae_pymc.numerics.scales import TRANSFORMS, Transform


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaLevel(Specification):
    """Direct estimates with known variances, around area means that a subclass models.

    ``in_label_order`` is the same model without its benchmark, and with its rows sorted. Where
    each draw is adjusted, the table can only come from draws. Making those of the exact route in
    that order keeps the order of the user's rows out of it.
    """

    data: AreaLevelData
    in_label_order: "AreaLevel | None" = None

    @abstractmethod
    def routes_on_model_scale(self) -> dict[str, Route]:
        """`routes`, but for the inverse transform and any adjustment after it."""

    @property
    def correlated_errors(self) -> tuple[str, ...]:
        """The domain columns along which the model's sampling errors are correlated."""
        return ()

    @property
    def shares_a_variance(self) -> bool:
        """Whether some effect has one variance for all outcomes."""
        return True

    @property
    def exact_transform(self) -> Transform | None:
        """The transform, if quadrature can carry the table back through it."""
        is_plain = self.data.transform == "identity" or self.constraint is not None
        return None if is_plain else TRANSFORMS[self.data.transform]

    @property
    def linear_constraint(self) -> Constraint | None:
        """The benchmark, if it is linear on the model's scale and so can be conditioned on."""
        return self.constraint if self.data.transform == "identity" else None

    @property
    def is_conditioned(self) -> bool:
        if self.constraint is None:
            return False
        return self.data.transform == "identity" or bool(self.constraint.se.any())

    def linear_figures(self, posterior: Samples) -> Constraint:
        """Under a transform, the inverse is taken as straight within each area's posterior."""
        assert self.constraint is not None
        if self.data.transform == "identity":
            return self.constraint
        scale, means = TRANSFORMS[self.data.transform], posterior["area_mean"]
        with np.errstate(divide="ignore"):
            return self.constraint.linearised(scale.forward(means), means, 1 / scale.slope(means))

    @property
    def latent_name(self) -> str:
        """The name of θ, which is ``area_mean`` itself unless an option comes between the two."""
        data = self.data
        plain = self.constraint is None and data.transform == "identity" and not data.exact.any()
        return "area_mean" if plain else "latent_mean"

    @property
    def rows(self) -> Array:
        return np.column_stack([self.data.design, self.data.response])

    @cached_property
    def rough_variance(self) -> float:
        """That of the outcome with the largest, to start from."""
        return float(self.data.rough_variances.max())

    @cached_property
    def basis(self) -> Basis:
        sd = np.sqrt(self.data.sampling_variance + self.data.rough_variances)
        return Basis.least_squares(self.rows / sd[:, None])

    def gaussian(self, coefficient_prior: tuple[Array, Array] | None) -> GaussianAreas:
        """The model given each area's effect variance."""
        data, count = self.data, len(self.areas)
        target = np.column_stack([data.design, np.zeros(count)])
        return GaussianAreas(
            self.rows, data.sampled, target, np.ones(count), self.basis, self.linear_constraint,
            coefficient_prior=coefficient_prior,
        )  # fmt: skip

    def routes(self) -> dict[str, Route]:
        if self.data.transform == "identity":
            return self.routes_on_model_scale()
        if self.constraint is not None and self.constraint.se.any():
            return {}  # NUTS conditions on an uncertain figure exactly, on any scale
        routes = self.routes_on_model_scale()
        if "exact" in routes and self.constraint is not None and self.in_label_order is not None:
            routes["exact"] = self._exact_in_label_order
        return {name: self._transformed(route, name == "exact") for name, route in routes.items()}

    def _exact_in_label_order(self, run: Run) -> Draws:
        other = self.in_label_order
        assert other is not None
        draws = other.routes_on_model_scale()["exact"](run)
        rows = other.areas.labels.get_indexer(self.areas.labels)
        positions = {}
        if self.random_terms is not None and other.random_terms is not None:
            for ours, theirs in zip(self.random_terms.each, other.random_terms.each, strict=True):
                for name, values in draws.variables.items():
                    if values.ndim == 2 and name.rpartition("_")[0] == ours.name:
                        positions[name] = theirs.labels.get_indexer(ours.labels)
        positions["area_mean"] = rows
        moved = {name: draws.variables[name].take(at, axis=1) for name, at in positions.items()}
        columns = {name: values[rows] for name, values in draws.columns.items()}
        return replace(draws, variables=draws.variables | moved, columns=columns)

    def _transformed(self, route: Route, is_exact: bool) -> Route:
        transform, constraint = TRANSFORMS[self.data.transform], self.constraint

        def transformed(run: Run) -> Draws:
            draws = route(run)
            means = draws.variables["area_mean"]
            stats = dict(draws.stats)
            if constraint is not None:  # from these the adjustment can be undone
                stats["unadjusted_figure"] = np.empty((len(means), constraint.count))

            def convert(at: slice) -> None:
                means[at] = transform.backward(means[at])
                if constraint is not None:
                    stats["unadjusted_figure"][at] = constraint.mean(means[at])
                    means[at] = constraint.adjust(means[at], transform.bounds, self.data.exact)

            map_blocks(convert, *means.shape)
            stale = () if is_exact and constraint is None else ("estimate", "sd")
            kept = {k: v for k, v in draws.columns.items() if k not in stale}
            return replace(draws, columns=kept, stats=stats)

        return transformed

    def __post_init__(self) -> None:
        se = np.zeros(1) if self.constraint is None else self.constraint.se
        if self.data.transform != "identity" and se.any() and not se.all():
            raise InputError("With a transform, give every region's figure an se, or none.")

    def unsupported(self) -> Mask:
        """The unsampled areas that nothing but the tails of the area effects holds in."""
        loose = ~self.data.sampled & np.isinf(self.areas.bounds[1])
        constraint = self.constraint
        if constraint is None:
            return loose
        if self.data.transform != "identity":  # positive values with a given mean are bounded
            return loose & (constraint.weights == 0)
        return loose & ~constraint.holds(loose)

    def notes(self) -> tuple[str, ...]:
        notes, scale = list(self.data.notes), self.data.transform
        if scale != "identity":
            notes.append(
                f"The model and its parameters are on the {scale} scale; the table is not."
            )
            if self.constraint is not None and not self.constraint.se.any():
                how = "by one ratio" if scale == "log" else "by one shift on the logit scale"
                notes.append(
                    f"The benchmark is not linear on the {scale} scale, so the posterior is not "
                    f"conditioned on it: each draw was adjusted to meet it, {how} per region."
                )
        return tuple(notes)

    def area_residuals(self, posterior: Samples) -> tuple[AreaResiduals, ...]:
        data, estimates = self.data, few_draws(posterior)["area_mean"].mean(axis=0)
        gain = np.empty(len(estimates))
        for rows in self.areas.by_outcome.values():
            own, direct = estimates[rows], self.areas.direct[rows]
            gain[rows] = (
                np.nan if np.isnan(direct).all() else relative_gain(self._slope(own), own, direct)
            )
        noise = np.where(data.sampled, data.sampling_variance, np.nan)
        subject = f"'{data.formula.response}'"
        advice = TAKES_TERMS
        if len(self.areas.by_outcome) > 1:
            advice = advice.replace("{}", f"C({spelled([self.areas.outcome])}):{{}}")
        return (
            AreaResiduals(self.residuals(posterior), noise, gain, subject, TAKES_TERMS, advice),
        )

    def _slope(self, estimates: Array) -> Array:
        """That of the inverse transform."""
        with np.errstate(divide="ignore"):
            return 1 / TRANSFORMS[self.data.transform].slope(estimates)

    def actual_units(self, estimates: Array) -> ActualUnits | None:
        units, terms = sample_sizes(self.areas)[0], self.random_terms
        known = self.data.sampled & ~self.data.exact & (units > 0)
        if not known.any() or (terms is not None and terms.has_by_size):
            return None
        variance = np.zeros(len(units))
        for rows in self.areas.by_outcome.values():
            if len(own := rows[known[rows]]):
                variance[rows] = np.median(self.data.sampling_variance[own] * units[own])
        advice = TAKES_TERMS.replace("{}", f"by_size({spelled(self.areas.labels.names)})")
        return ActualUnits(variance * self._slope(estimates) ** 2, False, advice)

    def residuals(self, posterior: Samples) -> Array:
        """The estimates less all of the model but each area's own effect."""
        return self.data.response - self.data.design @ posterior["coefficients"].mean(axis=0)

    def warnings(self) -> tuple[str, ...]:
        data, found = self.data, list(self.data.warnings())
        if data.transform == "log" and data.offset is None and self.constraint is None:
            for name, rows in self.areas.by_outcome.items():
                found += [about(name, x) for x in log_shortfall(data.sampling_variance[rows])]
        if self.shares_a_variance:
            found += unlike_outcomes(self.areas, np.where(data.sampled, data.response, np.nan))
        return (*found, *unstated_correlation(self.areas, self.correlated_errors))
