"""Each family's twin: its lines of PyMC, its words, and what it asks of the data.

The arrays are in `sae_pymc.numerics.latent.families`.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from sae_pymc._types import Array, Tensor
from sae_pymc.hierarchy.fractional import FractionalBinomial, FractionalPoisson
from sae_pymc.inputs.counts import LARGEST_COUNT, within_trials
from sae_pymc.inputs.frames import RowNames, refuse
from sae_pymc.numerics.latent.families import Binomial, Family, Poisson, logistic_normal_nodes

_WIDEST_AVERAGED_SD = 3.0  # a graph's rule is fixed: it has six digits up to here, and four at 5


class ModelFamily(ABC):
    """A `Family` as a model shows it.

    Attributes
    ----------
    title, distribution
        Its name at the start of a sentence, and within one.
    parameter, outcome, scale, adjustment
        What it calls a domain's mean, the same among actual units, the predictor's scale, and the
        move by which a draw meets an exact benchmark.
    exposure
        The factory's name for what a count is counted out of.
    counts_units
        Whether that is a number of units. It is then whole, no larger than the population, and
        needed unless each row is one unit.
    fractional
        The distribution of counts that are not whole, given the exposure and the predictor.
    """

    arrays: ClassVar[Family]
    title: ClassVar[str]
    distribution: ClassVar[str]
    parameter: ClassVar[str]
    outcome: ClassVar[str]
    scale: ClassVar[str]
    adjustment: ClassVar[str]
    exposure: ClassVar[str]
    counts_units: ClassVar[bool]
    fractional: ClassVar[type[pm.Distribution]]

    @abstractmethod
    def checked(
        self, count: Array, exposed: Array, response: str, exposure: str | None, where: RowNames
    ) -> Array:
        """The counts, which must be possible. ``response`` and ``exposure`` name their columns."""

    @abstractmethod
    def observe(self, name: str, count: Tensor, exposure: Tensor, predictor: Tensor) -> None:
        """Add whole counts to the open ``pm.Model``."""

    @abstractmethod
    def cumulant(self, predictor: Tensor) -> Tensor:
        """As `Family.cumulant`."""

    @abstractmethod
    def mean(self, predictor: Tensor) -> Tensor:
        """As `Family.mean`."""

    @abstractmethod
    def averaged_mean(self, predictor: Tensor, variance: Tensor) -> Tensor:
        """As `Family.averaged_mean`."""


class BinomialModel(ModelFamily):
    arrays, fractional = Binomial(), FractionalBinomial
    title, distribution = "Binomial", "binomial"
    parameter, outcome = "probability", "share"
    scale, adjustment = "log odds", "one shift of the log odds"
    exposure, counts_units = "trials", True

    def checked(
        self, count: Array, exposed: Array, response: str, exposure: str | None, where: RowNames
    ) -> Array:
        if exposure is None:
            advice = "Code the outcome as 1 and 0, or name the column of trials with trials=."
            problem = f"Column '{response}' of the data is neither 0 nor 1"
            refuse(~np.isin(count, (0, 1)), problem, where, advice)
            return count
        too_large = f"Column '{exposure}' of the data is too large for a count"
        refuse(exposed > LARGEST_COUNT, too_large, where)
        return within_trials(count, exposed, response, exposure, where)

    def observe(self, name: str, count: Tensor, exposure: Tensor, predictor: Tensor) -> None:
        pm.Binomial(name, exposure, logit_p=predictor, observed=count)

    def cumulant(self, predictor: Tensor) -> Tensor:
        return pt.softplus(predictor)

    def mean(self, predictor: Tensor) -> Tensor:
        return pt.sigmoid(predictor)

    def averaged_mean(self, predictor: Tensor, variance: Tensor) -> Tensor:
        nodes, weights = logistic_normal_nodes(_WIDEST_AVERAGED_SD)
        sd = pt.sqrt(variance + 1e-300)  # the root of a slope's zero has no derivative
        return pt.dot(pt.sigmoid(predictor[:, None] + sd[:, None] * nodes), weights)


class PoissonModel(ModelFamily):
    arrays, fractional = Poisson(), FractionalPoisson
    title = distribution = "Poisson"
    parameter = outcome = "rate"
    scale, adjustment = "log rate", "one ratio"
    exposure, counts_units = "exposure", False

    def checked(
        self, count: Array, exposed: Array, response: str, exposure: str | None, where: RowNames
    ) -> Array:
        refuse(
            (count > 0) & (exposed == 0),
            f"There are cases ('{response}') but no exposure ('{exposure}')",
            where,
            "A count above 0 needs an exposure above 0.",
        )
        return count

    def observe(self, name: str, count: Tensor, exposure: Tensor, predictor: Tensor) -> None:
        pm.Poisson(name, exposure * pt.exp(predictor), observed=count)

    def cumulant(self, predictor: Tensor) -> Tensor:
        return pt.exp(predictor)

    def mean(self, predictor: Tensor) -> Tensor:
        return pt.exp(predictor)

    def averaged_mean(self, predictor: Tensor, variance: Tensor) -> Tensor:
        return pt.exp(predictor + variance / 2)
