"""From checked data, priors and a benchmark to what the hierarchy and the fast route share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sae_pymc._runtime.threads import serial_blas
from sae_pymc._types import Samples
from sae_pymc.hierarchy import priors
from sae_pymc.hierarchy.families import ModelFamily
from sae_pymc.models.counts.coefficients import (
    INTERCEPT_SCALE,
    SLOPE_SCALE,
    NormalPrior,
    rough_basis,
)
from sae_pymc.models.counts.data import CountData, CountSample
from sae_pymc.models.counts.likelihood import (
    CountLikelihood,
    UnitCountLikelihood,
    parameter_medians,
)
from sae_pymc.models.counts.posterior import CountPosterior, area_means
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.gaussian.whitening import Basis
from sae_pymc.numerics.latent.counts import Counts
from sae_pymc.numerics.latent.field import Field
from sae_pymc.numerics.latent.laplace.expansions import find_mode
from sae_pymc.numerics.latent.laplace.model import LatentModel, LatentRows, UncertainFigures
from sae_pymc.numerics.latent.parameters import Parameters
from sae_pymc.numerics.latent.targets import CellMeans
from sae_pymc.numerics.run import Draws, Run
from sae_pymc.numerics.weighting.counts import WeightedRows, count_adjustment
from sae_pymc.numerics.weighting.second_stage import SecondStage


@dataclass(frozen=True, eq=False)
class SampleArrays:
    """A count regression, apart from what it predicts. ``prior`` is the user's checked argument."""

    family: ModelFamily
    data: CountSample
    prior: Any

    @property
    def adjusted_effects(self) -> list[str]:
        """The variables that a weighted fit reports after its second stage, beside β."""
        return [effect.variable for effect in self.data.sample.effects]

    @cached_property
    def _counts(self) -> Counts:
        return self.data.observations.by_cell(self.family.arrays)

    @cached_property
    def crude_predictor(self) -> float:
        """The link of the whole sample's share or rate."""
        counts = self._counts
        return float(counts.family.crude_predictor(counts.count.sum(), counts.exposure.sum()))

    @property
    def typical_sample(self) -> CountSample:
        """The one whose covariates scale the default prior."""
        return self.data

    @cached_property
    def weak_prior(self) -> NormalPrior:
        """Covariates vary over the sampled domains, or over the units if there is a population."""
        data, observations = self.typical_sample, self.typical_sample.observations
        units = np.bincount(observations.cell, observations.exposure)
        weights = units if data.has_population else np.ones(len(units))
        return NormalPrior.weak(data.sample.design, weights, self.crude_predictor)

    @cached_property
    def _normal_prior(self) -> NormalPrior | None:
        """The coefficients' prior; None if the user's is not normal."""
        if (dist := priors.chosen(self.prior, "coefficients")) is None:
            return self.weak_prior
        moments = priors.normal_moments(dist, len(self.data.columns))
        return None if moments is None else NormalPrior.independent(*moments)

    @cached_property
    def basis(self) -> Basis:
        prior = self._normal_prior or self.weak_prior
        return rough_basis(self._counts, self.data.sample.design, prior)

    @cached_property
    def _field(self) -> Field:
        return Field(self.data.sample.effects, self.data.sample.design)

    @cached_property
    def _parameters(self) -> Parameters:
        terms = self.data.terms
        parameters = terms.parameters(self.prior) or terms.parameters(None)
        assert parameters is not None
        return Parameters(parameters)

    def _latent_model(self) -> LatentModel:
        """Without the benchmark. A prior that only NUTS covers is replaced by the default."""
        normal = self._normal_prior or self.weak_prior
        return LatentModel(
            self._counts, LatentRows.of(self.data.sample, self._field, self.basis), self._field,
            self._parameters, *normal.in_basis(self.basis),
        )  # fmt: skip

    @cached_property
    def second_stage(self) -> SecondStage | None:
        """That of a weighted fit."""
        rows = self.data.observations
        if rows.weight is None:
            return None
        weighted = WeightedRows(rows.count, rows.exposure, rows.weight, rows.power(), rows.cell)
        with serial_blas():
            adjustment = count_adjustment(find_mode(self._latent_model()), self.basis, weighted)
        return SecondStage(adjustment, self.adjusted_effects)

    @property
    def has_fast_route(self) -> bool:
        return self._normal_prior is not None and self.data.terms.parameters(self.prior) is not None

    def _figures(self) -> UncertainFigures | None:
        return None

    def posterior(self) -> CountPosterior:
        mode = find_mode(replace(self._latent_model(), figures=self._figures()))
        return CountPosterior(mode, self.basis, self.second_stage)

    @property
    def default_priors(self) -> dict[str, str]:
        """In words."""
        coefficients = (
            f"each slope is normal with sd {SLOPE_SCALE:g} over that of its covariate; at the "
            f"covariates' means the {self.family.scale} is normal around the sample's "
            f"{self.crude_predictor:.3g}, with sd {INTERCEPT_SCALE:g}"
        )
        return {"coefficients": coefficients} | self.data.terms.default_priors

    def likelihood(self, posterior: Samples | None = None) -> CountLikelihood:
        """Without draws it lacks the ``medians``, and cannot leave a row out."""
        rows, sample = self.data.observations, self.data.sample
        return (UnitCountLikelihood if self.data.has_population else CountLikelihood)(
            observed=rows.count, area=rows.area, family=self.family.arrays.name,
            exposure=rows.exposure, cell=rows.cell, design=sample.design,
            effects=sample.saved_effects, weight=rows.weight, withheld=rows.withheld,
            medians={} if posterior is None else parameter_medians(sample, posterior),
            power=None if rows.weight is None else rows.power(),
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class CountArrays(SampleArrays):
    """A count regression with its areas and its benchmark."""

    data: CountData
    constraint: Constraint | None

    @property
    def exact(self) -> Constraint | None:
        """The benchmark, if draws are adjusted to meet it."""
        return None if self.constraint is None or self.constraint.se.any() else self.constraint

    @property
    def adjusted_effects(self) -> list[str]:
        """None: `targets` take the first stage's."""
        return []

    @cached_property
    def targets(self) -> CellMeans:
        targets = self.data.targets
        if self.second_stage is None:
            return targets
        cells = targets.predictor
        design, offset = self.second_stage.adjustment.target(cells.design, cells.matrices)
        return replace(targets, predictor=replace(cells, design=design, offset=offset))

    def _figures(self) -> UncertainFigures | None:
        constraint, targets = self.constraint, self.targets
        if constraint is None or not constraint.se.any():
            return None
        return UncertainFigures(
            targets, LatentRows.of(targets.predictor, self._field, self.basis),
            targets.in_regions(constraint), self._parameters, constraint.figure,
            constraint.se,
        )  # fmt: skip

    def gibbs(self, run: Run) -> Draws:
        draws = self.posterior().gibbs(run)
        means = area_means(self.targets, self.exact, draws.variables, run.rng)
        return replace(draws, variables=draws.variables | means)
