"""The likelihood of units, with every term's effects integrated out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, Samples
from sae_pymc.numerics.benchmark import Constraint
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.left_out import FigureGaps
from sae_pymc.numerics.latent.likelihood import FieldLikelihood
from sae_pymc.numerics.latent.targets import Combinations
from sae_pymc.numerics.likelihood import membership


@dataclass(frozen=True, eq=False)
class MixedLikelihood(FieldLikelihood):
    kind = "mixed_model_terms"
    per_unit = True

    relative_variance: Array

    @property
    def errors(self) -> Errors:
        return Errors(self.relative_variance)

    def area_log_density(self, posterior: Samples) -> Array:
        return self.group_log_density(posterior, np.unique(self.area, return_inverse=True)[1])

    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        sd = np.sqrt(posterior["unit_variance"])[:, None]
        return self.predictor.at(posterior) + sd * self.errors.draw(len(sd), rng)

    def given(self, figures: Constraint, means: Combinations, size: Array) -> "MixedGivenFigures":
        """The same, given outside figures for the ``means`` of areas with ``size`` units."""
        regions = means.in_regions(figures)
        gaps = replace(regions, offset=regions.offset - figures.figure)
        shares = figures.matrix @ sparse.diags_array(1 / size) @ membership(self.area, len(size)).T
        # Where the sample gives a region's mean, its figure has been checked and says no more.
        kept = np.flatnonzero(regions.noise_variance > 0)
        return MixedGivenFigures(
            self.observed, self.area, self.design, self.effects, self.relative_variance,
            vars(gaps.only(kept)), figures.se[kept] ** 2, sparse.csr_array(shares)[kept],
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class MixedGivenFigures(MixedLikelihood):
    """The last fields are those of `FigureGaps`."""

    kind = "mixed_model_terms_given_figures"

    gaps: dict[str, Any]
    error_variance: Array
    shares: sparse.csr_array

    @property
    def figure_gaps(self) -> FigureGaps:
        return FigureGaps(Combinations(**self.gaps), self.error_variance, self.shares)
