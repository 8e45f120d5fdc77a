"""Counts that need not be whole, such as a survey's effective successes.

They have their family's likelihood, with gamma functions for its factorials. A draw is a count out
of the nearest whole number of trials, scaled back, so its mean is right.
"""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor.random import basic

from sae_pymc._types import Tensor
from sae_pymc.hierarchy.composed import ComposedRV


def _whole(trials: Tensor) -> Tensor:
    return pt.maximum(pt.round(trials, "half_to_even"), 1).astype("int64")


class _Fractional(Continuous):
    @classmethod
    def dist(cls, exposure: Any, parameter: Any, **kwargs: Any) -> Tensor:
        return super().dist([pt.as_tensor(exposure), pt.as_tensor(parameter)], **kwargs)


class _BinomialRV(ComposedRV):
    name = "fractional_binomial"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("FractionalBinomial", "\\operatorname{FractionalBinomial}")

    @classmethod
    def compose(cls, draw: Any, *parameters: Tensor) -> Tensor:
        trials, log_odds = parameters
        count = draw(basic.binomial, _whole(trials), pt.sigmoid(log_odds))
        return count * (trials / _whole(trials))


class FractionalBinomial(_Fractional):
    """Successes, given the trials and the log odds."""

    rv_type = _BinomialRV
    rv_op = _BinomialRV.rv_op

    def logp(value: Tensor, trials: Tensor, log_odds: Tensor) -> Tensor:
        ways = pt.gammaln(trials + 1) - pt.gammaln(value + 1) - pt.gammaln(trials - value + 1)
        return ways + value * log_odds - trials * pt.softplus(log_odds)


class _PoissonRV(ComposedRV):
    name = "fractional_poisson"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("FractionalPoisson", "\\operatorname{FractionalPoisson}")

    @classmethod
    def compose(cls, draw: Any, *parameters: Tensor) -> Tensor:
        exposure, log_rate = parameters
        return draw(basic.poisson, exposure * pt.exp(log_rate)).astype("float64")


class FractionalPoisson(_Fractional):
    """Cases, given a positive exposure and the log rate."""

    rv_type = _PoissonRV
    rv_op = _PoissonRV.rv_op

    def logp(value: Tensor, exposure: Tensor, log_rate: Tensor) -> Tensor:
        log_mean = pt.log(exposure) + log_rate
        return value * log_mean - pt.exp(log_mean) - pt.gammaln(value + 1)


class _MultinomialRV(ComposedRV):
    name = "fractional_multinomial"
    extended_signature = "[rng],[size],(),(k)->[rng],(k)"
    _print_name = ("FractionalMultinomial", "\\operatorname{FractionalMultinomial}")

    @classmethod
    def compose(cls, draw: Any, *parameters: Tensor) -> Tensor:
        trials, shares = parameters
        counts = draw(basic.multinomial, _whole(trials), shares / shares.sum(-1, keepdims=True))
        return counts * (trials / _whole(trials))[..., None]


class FractionalMultinomial(_Fractional):
    """Counts in categories, given the trials and the shares."""

    rv_type = _MultinomialRV
    rv_op = _MultinomialRV.rv_op

    def logp(value: Tensor, trials: Tensor, shares: Tensor) -> Tensor:
        return pt.gammaln(trials + 1) + (value * pt.log(shares) - pt.gammaln(value + 1)).sum(-1)
