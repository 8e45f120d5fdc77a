"""The likelihood of direct estimates, with every term's effects integrated out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sae_pymc._types import Array, Samples
from sae_pymc.numerics.latent.errors import Errors
from sae_pymc.numerics.latent.left_out import FigureGaps
from sae_pymc.numerics.latent.likelihood import FieldLikelihood
from sae_pymc.numerics.latent.targets import Combinations
from sae_pymc.numerics.scales import TRANSFORMS, Transform


@dataclass(frozen=True, eq=False)
class TermsLikelihood(FieldLikelihood):
    """The arrays have a row per sampled domain, and are on the model's scale.

    Attributes
    ----------
    offset
        What is added to the transformed estimates.
    figures
        The fields of the gaps in `figure_gaps`, if the likelihood is given a benchmark.
    """

    kind = "fay_herriot_terms"

    sampling_variance: Array
    correlation: sparse.csr_array | None
    transform: str
    offset: Array
    figures: dict[str, Any] | None = None

    @property
    def scale(self) -> Transform:
        return TRANSFORMS[self.transform]

    @property
    def errors(self) -> Errors:
        return Errors(self.sampling_variance, self.correlation)

    def error_correlation(self) -> sparse.csr_array | None:
        return self.correlation

    @property
    def response(self) -> Array:
        return self.scale.forward(self.observed) + self.offset

    @property
    def figure_gaps(self) -> FigureGaps | None:
        return None if self.figures is None else FigureGaps(Combinations(**self.figures))

    def fitted(self, posterior: Samples) -> Array:
        """θ on the model's scale."""
        return self.predictor.at(posterior)

    def replicate(self, posterior: Samples, rng: np.random.Generator) -> Array:
        fitted = self.fitted(posterior)
        errors = self.errors.draw(len(fitted), rng)
        return self.scale.backward(fitted + errors - self.offset)
