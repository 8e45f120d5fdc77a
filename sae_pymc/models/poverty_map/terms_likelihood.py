"""The likelihood of a poverty map with further terms, with every effect integrated out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.models.poverty_map.households import Households, household_variance
from sae_pymc.models.poverty_map.likelihood import PovertyLikelihood
from sae_pymc.numerics.latent.left_out import GroupsOut, OneOut
from sae_pymc.numerics.latent.predictor import Effect
from sae_pymc.numerics.likelihood import membership, some_draws
from sae_pymc.numerics.weighting.second_stage import first_stage

_DRAWS_FOR_SQUARES = 50


@dataclass(frozen=True, eq=False)
class PovertyTermsLikelihood(PovertyLikelihood):
    """The further fields are those of `Households`. With ``unequal``, areas have own variances."""

    kind = "poverty_map_terms"
    independent_areas = False
    block_elements = 5_000_000

    further: tuple[dict[str, Any], ...]
    has_area_effect: bool
    unequal: bool

    @cached_property
    def sample(self) -> Households:
        further = tuple(map(Effect.from_dict, self.further))
        return replace(self.households(), further=further, has_area_effect=self.has_area_effect)

    @cached_property
    def _one_out(self) -> OneOut:
        return OneOut(self.sample.observations(self.unequal), None)

    def prepared(self, posterior: Samples) -> Samples:
        return self._one_out.prepared(posterior)

    def left_out(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        error, variance = self._one_out(posterior, rows)
        own = household_variance(posterior, self.area[rows])
        return error, self.sample.powers.variance_of_one_unit(variance, own, posterior, rows)

    def area_log_density(self, posterior: Samples) -> Array:
        return self.group_log_density(posterior, np.unique(self.area, return_inverse=True)[1])

    def group_log_density(self, posterior: Samples, group: IntArray) -> Array:
        sample, (sampled, first) = self.sample, np.unique(self.area, return_index=True)
        density = GroupsOut(sample.observations(self.unequal), None, group)(posterior)
        density += sample.powers.group_factor(posterior, group)
        density += np.bincount(group, sample.power * self.log_slope)
        lost = np.bincount(self.area, 1 - sample.power)[sampled]
        by_area = lost * np.log(household_variance(posterior, sampled)) / 2
        if self.unequal:
            by_area += self._without_own_variance(posterior, sampled)
        return density + by_area @ membership(group[first])

    def _without_own_variance(self, posterior: Samples, areas: IntArray) -> Array:
        """What takes each area's σᵢ² out of its density: its log prior less its log posterior.

        An inverse gamma stands for that posterior (Chib 1995). With any density in its place,
        cross-validation still has the right importance weights (Gelfand and Dey 1994).
        """
        step = max(1, len(posterior["coefficients"]) // _DRAWS_FOR_SQUARES)
        squares = self.sample.squares(some_draws(first_stage(posterior), slice(None, None, step)))
        half_squares = squares.mean(0)[areas] / 2
        half_size = np.bincount(self.area, self.sample.power)[areas] / 2
        shape, variance = (
            2 + posterior["variance_cv"][:, None] ** -2,
            household_variance(posterior, areas),
        )
        rate = (shape - 1) * posterior["unit_variance"][:, None]
        normalizers = special.gammaln(shape + half_size) - special.gammaln(shape)
        normalizers -= shape * np.log1p(half_squares / rate) + half_size * np.log(
            rate + half_squares
        )
        return normalizers + half_size * np.log(variance) + half_squares / variance
