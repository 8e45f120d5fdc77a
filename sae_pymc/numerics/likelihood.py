"""The interface through which fits are compared and checked."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from sae_pymc._runtime.threads import BLOCK_ELEMENTS, split
from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.scales import TRANSFORMS, Transform


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A model's observations and their distribution, with the area effect integrated out.

    A subclass is a frozen dataclass that `sae_pymc.models.LIKELIHOODS` lists. Its fields are
    arrays, sparse arrays, numbers, strings, a `Constraint`, or tuples and dicts of those, because
    a saved fit stores them under ``kind``: both are part of the file format, so neither may be
    renamed.

    Attributes
    ----------
    observed
        One entry per observation, on the data's own scale and in the order of the user's table.
    area
        Each observation's position in the area table.
    """

    kind: ClassVar[str]
    per_unit: ClassVar[bool] = False
    """Whether the observations are units, several to an area, rather than areas."""
    independent_areas: ClassVar[bool] = False
    """Whether the terms of `area_log_density` add up to the log density of several areas."""
    block_elements: ClassVar[int] = BLOCK_ELEMENTS
    """How many draws × rows to ask for at once. More, where every call solves for all rows."""

    observed: Array
    area: IntArray

    def prepared(self, posterior: Samples) -> Samples:
        """The posterior with whatever all rows share, for a caller who goes through them in blocks.

        It only saves time: every method takes the plain posterior too.
        """
        return posterior

    def row_blocks(self, draws: int) -> list[slice]:
        """The observations, cut into blocks that suit so many draws."""
        return split(len(self.area), max(1, draws * BLOCK_ELEMENTS // self.block_elements))

    @abstractmethod
    def log_density(self, posterior: Samples, rows: slice) -> Array:
        """log p(observation | all others, parameters), as (draws, rows), on the data's scale."""

    @abstractmethod
    def standardized(self, posterior: Samples, rows: slice) -> Array:
        """Each observation as a normal score under that same distribution.

        The shape is (draws, rows), then any further axis of ``observed``.
        """

    @abstractmethod
    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        """Each observation drawn from that same distribution, as (draws, *observed.shape).

        These are ``posterior_predictive["y"]``, which ArviZ weights by `log_density`.
        """

    @abstractmethod
    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        """A new sample from the same areas, given their effects, as (draws, *observed.shape).

        These are ``posterior_predictive["y_same_area"]``. Here ``posterior`` has the model's free
        variables too.
        """

    def area_log_density(self, posterior: Samples) -> Array:
        """log p(an area's observations | other areas, parameters), as (draws, sampled areas).

        Unit-level models override this. Areas are in the order of the area table.
        """
        return self.log_density(posterior, slice(None))

    def group_log_density(self, posterior: Samples, group: IntArray) -> Array | None:
        """log p(a group's observations | other groups, parameters), as (draws, groups).

        ``group`` numbers each observation's group from 0, without gaps, and a group is made of
        whole areas: a county in all its years, say. None means that the model cannot do this.
        """
        if not self.independent_areas:
            return None
        group_of_area = group[np.unique(self.area, return_index=True)[1]]
        return self.area_log_density(posterior) @ membership(group_of_area)

    def has_counts(self) -> bool:
        """Whether the observations are counts, whole or not."""
        return False

    def point_mass(self) -> float | None:
        """The one value of an amount that has a probability and no density, if there is one."""
        return None

    def error_correlation(self) -> sparse.csr_array | None:
        """That between the observations' sampling errors; None if they are independent."""
        return None

    def survey_weights(self) -> Array | None:
        """Each observation's survey weight, at any scale; None in an unweighted fit."""
        return None


@dataclass(frozen=True, eq=False)
class NormalLikelihood(Likelihood):
    """Observations that are each normal given all the others, on the model's `scale`."""

    @property
    def scale(self) -> Transform:
        return TRANSFORMS["identity"]

    @abstractmethod
    def left_out(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        """Each observation less its prediction from all the others, and that error's variance.

        Both are on the model's scale. The errors are (draws, rows); the variances broadcast.
        """

    def standardized(self, posterior: Samples, rows: slice) -> Array:
        error, variance = self.left_out(posterior, rows)
        return error / np.sqrt(variance)

    def log_density(self, posterior: Samples, rows: slice) -> Array:
        log_jacobian = self.scale.log_jacobian(self.observed, rows)
        return normal_log_density(*self.left_out(posterior, rows)) + log_jacobian

    def replicate_left_out(self, posterior: Samples, rng: np.random.Generator) -> Array:
        error, variance = self.left_out(posterior, slice(None))
        predicted = self.scale.forward(self.observed) - error
        return self.scale.backward(predicted + np.sqrt(variance) * rng.standard_normal(error.shape))


def some_draws(posterior: Samples, at: slice) -> Samples:
    return {name: values[at] for name, values in posterior.items()}


def prefix_of(name: str) -> str:
    """What PyMC puts before the variables of a submodel."""
    return f"{name}::"


def submodel(named: Mapping[str, Any], name: str) -> dict[str, Any]:
    """What belongs to a submodel, under its plain names."""
    prefix = prefix_of(name)
    return {key.removeprefix(prefix): x for key, x in named.items() if key.startswith(prefix)}


def rows_among(rows: slice, own: IntArray, count: int) -> tuple[slice, IntArray]:
    """Those of some of ``count`` rows that a part has: as its ``own``, and from the first on."""
    start, stop, _ = rows.indices(count)
    within = slice(*np.searchsorted(own, [start, stop]).tolist())
    return within, own[within] - start


def membership(group: IntArray, groups: int | None = None) -> sparse.csr_array:
    """The (members, groups) matrix that sums over each group."""
    shape = (len(group), int(group.max()) + 1 if groups is None else groups)
    return sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)), shape)


def normal_log_density(error: Array, variance: Array) -> Array:
    return -0.5 * (error**2 / variance + np.log(2 * np.pi * variance))
