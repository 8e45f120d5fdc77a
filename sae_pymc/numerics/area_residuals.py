"""What a model tells the checks on area size and regions: above all, each area's residual."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sae_pymc._types import Array, IntArray, Mask, Samples

TAKES_TERMS = "Add {} to the formula."
_DRAWS = 40


def few_draws(posterior: Samples) -> Samples:
    """Enough for the posterior mean of a residual."""
    step = max(1, len(next(iter(posterior.values()))) // _DRAWS)
    return {name: values[::step] for name, values in posterior.items()}


@dataclass(frozen=True, eq=False)
class AreaResiduals:
    """On the model's scale, and NaN where an area has no sample. Saved fits hold the fields.

    Attributes
    ----------
    residual, noise
        The area's own estimate less all of the model but its own effect, and its sampling variance.
    gain
        What a unit on this scale adds to each area's estimate, as a share of the average estimate.
        NaN where the data may be negative.
    subject
        What the residuals are of, for messages.
    for_terms, for_covariates
        How a user adds one of those to this model. "{}" stands for it.
    """

    residual: Array
    noise: Array
    gain: Array
    subject: str
    for_terms: str = TAKES_TERMS
    for_covariates: str = TAKES_TERMS

    @cached_property
    def sampled(self) -> Mask:
        return np.isfinite(self.residual + self.noise)

    def saved(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


class ActualUnits(NamedTuple):
    """The variance of one unit in each area, and how a user makes the model allow for it."""

    variance: Array
    are_counts: bool
    advice: str


def relative_gain(slope: Array | float, estimates: Array, observed: Array) -> Array:
    """`AreaResiduals.gain`, from the derivative of the ``estimates``."""
    level = float(np.mean(estimates))
    meaningful = level > 0 and np.nanmin(observed) >= 0
    return np.zeros(len(estimates)) + (slope / level if meaningful else np.nan)


def pooled_by_area(
    error: Array, precision: Array, area: IntArray, areas: int
) -> tuple[Array, Array]:
    """The precision-weighted mean of each area's errors, and its variance; NaN without any."""
    total = np.bincount(area, precision, areas)
    variance = 1 / np.where(total > 0, total, np.nan)
    return np.bincount(area, precision * error, areas) * variance, variance
