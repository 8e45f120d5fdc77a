"""The posterior of the poverty map's parameters, on the model's scale.

Under survey weights, each cell's households count by weights that add up to its effective size m.
The cell's likelihood, with its own effect integrated out, then has a power λ, which carries the
weights between the cells of one area. Without subareas a cell is an area, and λ is 1.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sae_pymc._runtime.threads import map_threads
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.poverty_map.sampling import chain
from sae_pymc.numerics.gaussian.area_sums import AreaSums, within_products
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.latent.predictor import Effect
from sae_pymc.numerics.run import Run
from sae_pymc.numerics.scalar_prior import ScalarPrior
from sae_pymc.numerics.weighting.linear import linear_adjustment
from sae_pymc.numerics.weighting.second_stage import SecondStage
from sae_pymc.numerics.weighting.sums import scaled_weights, weighted_area_sums

_WARMUP = 150
VARIANCE_CV_SCALE = 0.5


@dataclass(frozen=True, eq=False)
class Households:
    """The sample on the model's scale.

    ``cell`` numbers each household's sampled cell, and ``cell_area`` places the cells among all
    ``areas``. ``subarea`` is the stem of the subarea term's variables, or empty.
    """

    design: Array
    scores: Array
    weights: Array
    cell: IntArray
    cell_area: IntArray
    areas: int
    subarea: str

    @cached_property
    def area(self) -> IntArray:
        return self.cell_area[self.cell]

    @cached_property
    def weighted(self) -> bool:
        return bool(np.any(self.weights != 1))

    @cached_property
    def power(self) -> Array:
        return scaled_weights(self.weights, self.area)

    @cached_property
    def power_in_cell(self) -> Array:
        return scaled_weights(self.weights, self.cell)

    @cached_property
    def cells(self) -> AreaSums:
        return weighted_area_sums(
            self.design, self.scores, self.cell, len(self.cell_area), self.power_in_cell
        )

    @cached_property
    def cell_power(self) -> Array:
        return np.bincount(self.cell, self.power) / self.cells.count

    def second_stage(self, coefficient_prior: tuple[Array, Array] | None) -> SecondStage | None:
        """None under equal weights."""
        if not self.weighted:
            return None
        effects, powers = [Effect.independent("area", self.area, self.areas)], [np.ones(self.areas)]
        if self.subarea:
            effects.append(Effect.independent(self.subarea, self.cell, len(self.cell_area)))
            powers.append(self.cell_power)
        adjustment = linear_adjustment(
            self.design, self.scores, self.weights, self.power, effects,
            coefficient_prior=coefficient_prior, level_powers=powers,
        )  # fmt: skip
        return SecondStage(adjustment, [effect.variable for effect in effects])


@dataclass(frozen=True)
class Priors:
    """The user's priors by name; the others are the defaults."""

    coefficients: tuple[Array, Array] | None = None
    scalars: dict[str, ScalarPrior] = field(default_factory=dict)

    def as_arrays(self, subarea: str) -> tuple[Array, Array]:
        """The terms of each of the chain's four priors, and which are on a correlation."""
        given, uniform = self.scalars, ScalarPrior()
        each = (
            given.get("unit_variance", ScalarPrior(log=-1.0)),
            given.get("area_variance", given.get("intraclass_correlation", uniform)),
            given.get(f"{subarea}_variance", given.get(f"{subarea}_correlation", uniform)),
            given.get("variance_cv", ScalarPrior(square=-0.5 / VARIANCE_CV_SCALE**2)),
        )
        shares = [False, "area_variance" not in given, f"{subarea}_variance" not in given, False]
        return np.array([prior.terms for prior in each]), np.array(shares)


@dataclass(frozen=True, eq=False)
class PovertyPosterior:
    """``rough`` is a guess at σ² and τ². With ``unequal``, each area has its own variance."""

    sample: Households
    basis: Basis
    rough: tuple[float, float]
    unequal: bool
    priors: Priors

    @cached_property
    def second_stage(self) -> SecondStage | None:
        return self.sample.second_stage(self.priors.coefficients)

    @cached_property
    def _statistics(self) -> chain.Statistics:
        sample, change = self.sample, self.basis.augmented
        sampled, cell_area = np.unique(sample.cell_area, return_inverse=True)
        area, means = cell_area[sample.cell], sample.cells.mean
        rows = (np.column_stack([sample.design, sample.scores]) - means[sample.cell]) @ change
        within = within_products(rows * np.sqrt(sample.power)[:, None], area, len(sampled))
        prior = np.zeros((1, len(change)))
        if self.priors.coefficients is not None:
            mean, sd = self.priors.coefficients
            prior = np.column_stack([np.eye(len(mean)), mean]) / sd[:, None] @ change
        return chain.Statistics(
            cell_area, means @ change, sample.cells.count, sample.cell_power,
            within.reshape(len(sampled), -1), np.bincount(area, sample.power), prior.T @ prior,
            *self.priors.as_arrays(sample.subarea),
            np.array([True, True, bool(sample.subarea), self.unequal]),
        )  # fmt: skip

    def draw(self, run: Run) -> dict[str, Array]:
        """Every variable of the hierarchy but the indicators."""
        data, sampled = self._statistics, np.unique(self.sample.cell_area)
        widths = (4, len(self.basis.centre), len(sampled), len(sampled))
        kept = [np.empty((run.chains, run.draws, width)) for width in widths]
        streams = run.rng.spawn(run.chains)

        def one_chain(index: int) -> None:
            start = np.log([*self.rough, 0.1, 0.3]) + streams[index].normal(0, 0.3, 4)
            start[~data.free] = -np.inf
            chain.run_chain(data, start, _WARMUP, *(x[index] for x in kept), streams[index])

        map_threads(one_chain, run.chains)
        logs, whitened, effects, variances = (x.reshape(run.total, -1) for x in kept)
        unit, area, ratio, cv = np.exp(logs).T.copy()
        drawn = {
            "coefficients": self.basis.coefficients(whitened),
            "census_seed": run.rng.random(run.total),
            "unit_variance": unit,
            "area_variance": area,
            "intraclass_correlation": area / (area + unit),
        }
        shape = (run.total, self.sample.areas - len(sampled))
        fresh = np.sqrt(area)[:, None] * run.rng.standard_normal(shape)
        drawn["area_effect"] = _with_unsampled(effects, sampled, fresh)
        if self.unequal:
            alpha = 2 + cv[:, None] ** -2
            fresh = (alpha - 1) * unit[:, None] / run.rng.standard_gamma(alpha, shape)
            drawn["household_variance"] = _with_unsampled(variances, sampled, fresh)
            drawn["variance_cv"] = cv
        if subarea := self.sample.subarea:
            drawn[f"{subarea}_variance"] = ratio * unit
            drawn[f"{subarea}_correlation"] = ratio / (1 + ratio)
            drawn[f"{subarea}_effect"] = self._subarea_effects(drawn, ratio[:, None], run.rng)
        return drawn if self.second_stage is None else self.second_stage.applied_to(drawn)

    def _subarea_effects(self, drawn: Samples, ratio: Array, rng: np.random.Generator) -> Array:
        cells, area = self.sample.cells, self.sample.cell_area
        residual = cells.mean[:, -1] - drawn["coefficients"] @ cells.mean[:, :-1].T
        residual -= drawn["area_effect"][:, area]
        gain = ratio / (1 + ratio * cells.count)
        sd = np.sqrt(gain * household_variance(drawn, area))
        return gain * cells.count * residual + sd * rng.standard_normal(residual.shape)


def _with_unsampled(values: Array, sampled: IntArray, others: Array) -> Array:
    if not others.shape[1]:
        return values
    whole = np.empty((len(values), len(sampled) + others.shape[1]))
    whole[:, sampled] = values
    whole[:, np.setdiff1d(np.arange(whole.shape[1]), sampled)] = others
    return whole


def household_variance(posterior: Samples, areas: IntArray) -> Array:
    """σᵢ² of some areas, as (draws, areas)."""
    if "household_variance" in posterior:
        return posterior["household_variance"][:, areas]
    return np.repeat(posterior["unit_variance"][:, None], len(areas), 1)


def subarea_ratio(posterior: Samples, subarea: str) -> Array:
    """The subarea effects' variance over the households', as (draws, 1); 0 without subareas."""
    unit = posterior["unit_variance"]
    return (posterior[f"{subarea}_variance"] / unit if subarea else 0 * unit)[:, None]
