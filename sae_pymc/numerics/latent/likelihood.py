"""What the saved likelihoods of all normal models with random terms share."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.gaussian import Observations
from sae_pymc.numerics.latent.left_out import FigureGaps, GroupsOut, OneOut
from sae_pymc.numerics.latent.predictor import Predictor
from sae_pymc.numerics.likelihood import NormalLikelihood


@dataclass(frozen=True, eq=False)
class FieldLikelihood(NormalLikelihood):
    """``design`` and the ``effects``, each as `Effect.as_dict`, have a row per observation."""

    block_elements = 5_000_000

    design: Array
    effects: tuple[dict[str, Any], ...]

    @property
    @abstractmethod
    def errors(self) -> Errors:
        """The observations' errors on the model's scale, relative to any ``unit_variance``."""

    @property
    def response(self) -> Array:
        return self.observed

    @property
    def figure_gaps(self) -> FigureGaps | None:
        """Each benchmarked region's mean less its figure, if the likelihood is given those."""
        return None

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor.from_saved(self.design, self.effects)

    def _observations(self) -> Observations:
        return Observations(self.predictor, self.response, self.errors)

    @cached_property
    def _one_out(self) -> OneOut:
        return OneOut(self._observations(), self.figure_gaps)

    def prepared(self, posterior: Samples) -> Samples:
        return self._one_out.prepared(posterior)

    def left_out(self, posterior: Samples, rows: slice) -> tuple[Array, Array]:
        return self._one_out(posterior, rows)

    def group_log_density(self, posterior: Samples, group: IntArray) -> Array:
        log_jacobian = np.bincount(group, self.scale.log_jacobian(self.observed))
        return GroupsOut(self._observations(), self.figure_gaps, group)(posterior) + log_jacobian
