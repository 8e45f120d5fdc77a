"""The posterior of the poverty map's parameters, on the model's scale."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sae_pymc._runtime.threads import map_threads
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.poverty_map.households import Households, household_variance
from sae_pymc.models.poverty_map.sampling import chain
from sae_pymc.models.poverty_map.sampling.with_terms import TermsChain
from sae_pymc.numerics.gaussian.area_sums import within_products
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.latent.gaussian import GaussianField
from sae_pymc.numerics.latent.parameters import Parameter, Parameters
from sae_pymc.numerics.latent.targets import Combinations
from sae_pymc.numerics.run import Run
from sae_pymc.numerics.scalar_prior import ScalarPrior
from sae_pymc.numerics.weighting.second_stage import SecondStage

_WARMUP = 150
VARIANCE_CV_SCALE = 0.5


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
    """``rough`` is a guess at σ² and τ². With ``unequal``, each area has its own variance.

    ``parameters`` are those of the sample's further terms, and ``start`` is a guess at their point.
    """

    sample: Households
    basis: Basis
    rough: tuple[float, float]
    unequal: bool
    priors: Priors
    parameters: tuple[Parameter, ...]
    start: Array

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
            np.array([True, sample.has_area_effect, bool(sample.subarea), self.unequal]),
        )  # fmt: skip

    def draw(self, run: Run) -> dict[str, Array]:
        """Every variable of the hierarchy but the indicators."""
        sample, sampled = self.sample, np.unique(self.sample.cell_area)
        logs, variances, drawn = (self._with_terms if sample.further else self._areas_alone)(run)
        unit, area, ratio, cv = np.exp(logs).T.copy()
        drawn |= {"census_seed": run.rng.random(run.total), "unit_variance": unit}
        shape = (run.total, sample.areas - len(sampled))
        if sample.has_area_effect:
            drawn |= {"area_variance": area, "intraclass_correlation": area / (area + unit)}
        if not sample.further:
            fresh = np.sqrt(area)[:, None] * run.rng.standard_normal(shape)
            drawn["area_effect"] = _with_unsampled(drawn["area_effect"], sampled, fresh)
        if self.unequal:
            alpha = 2 + cv[:, None] ** -2
            fresh = (alpha - 1) * unit[:, None] / run.rng.standard_gamma(alpha, shape)
            drawn["household_variance"] = _with_unsampled(variances, sampled, fresh)
            drawn["variance_cv"] = cv
        if subarea := sample.subarea:
            drawn[f"{subarea}_variance"] = ratio * unit
            drawn[f"{subarea}_correlation"] = ratio / (1 + ratio)
            drawn[f"{subarea}_effect"] = self._subarea_effects(drawn, ratio[:, None], run.rng)
        return drawn if self.second_stage is None else self.second_stage.applied_to(drawn)

    @property
    def _first_logs(self) -> Array:
        return np.log([*self.rough, 0.1, 0.3])

    def _areas_alone(self, run: Run) -> tuple[Array, Array, dict[str, Array]]:
        """The chain's four log parameters, the sampled areas' variances, and the other draws."""
        data, sampled = self._statistics, len(self._statistics.area_size)
        widths = (4, len(self.basis.centre), sampled, sampled)
        kept = [np.empty((run.chains, run.draws, width)) for width in widths]
        streams = run.rng.spawn(run.chains)

        def one_chain(index: int) -> None:
            start = self._first_logs + streams[index].normal(0, 0.3, 4)
            start[~data.free] = -np.inf
            chain.run_chain(data, start, _WARMUP, *(x[index] for x in kept), streams[index])

        map_threads(one_chain, run.chains)
        logs, whitened, effects, variances = (x.reshape(run.total, -1) for x in kept)
        drawn = {"coefficients": self.basis.coefficients(whitened), "area_effect": effects}
        return logs, variances, drawn

    def _with_terms(self, run: Run) -> tuple[Array, Array, dict[str, Array]]:
        observations = self.sample.observations(self.unequal)
        nothing = Combinations.of(observations.predictor[:0])
        model = GaussianField(observations, nothing, self.basis, None, self.priors.coefficients)
        sampler = TermsChain(
            self.sample, model, self._statistics, Parameters(self.parameters), self._first_logs,
            self.start, run.rng,
        )  # fmt: skip
        drawn = sampler.draw(run)
        return drawn.pop("logs"), drawn.pop("variances"), drawn

    def _subarea_effects(self, drawn: Samples, ratio: Array, rng: np.random.Generator) -> Array:
        cells, area = self.sample.cells, self.sample.cell_area
        residual = cells.mean[:, -1] - self.sample.by_cell.at(drawn)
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
