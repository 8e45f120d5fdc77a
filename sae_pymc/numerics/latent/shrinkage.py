"""The move of a horseshoe's scales, given the other parameters.

With every other effect integrated out, the horseshoe's coefficients β have the log likelihood
b'β - β'Aβ / 2. The sparse factor ends in them, so its last block gives A and b. Within that small
dense problem, a move of one local scale with its coefficient costs a row of A, and thousands cost
less than one factorisation. The global scale needs that many, since it can follow the local ones
only in short steps.
"""

import math

import numpy as np

from sae_pymc._runtime.compiling import kernel
from sae_pymc._types import Array
from sae_pymc.numerics.latent.field import Field
from sae_pymc.numerics.latent.parameters import Parameters
from sae_pymc.numerics.scalar_prior import log_prior
from sae_pymc.numerics.sparse.system import Conditional

_COVARIATES_PER_ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS = 7, 6, 40
_EXCHANGE_SHARE, _WALK_SHARE, _WIDE_SHARE = 0.15, 0.1, 0.3
_CLEAR_EFFECT = 3.0  # standard errors
_GLOBAL_STEPS = 3

_log_prior = kernel(log_prior)


class ShrinkageMove:
    """For a ``field`` with a horseshoe, whose parameters are the first of ``parameters``."""

    def __init__(self, field: Field, parameters: Parameters) -> None:
        assert field.horseshoe is not None
        self.effect, self.latent = field.horseshoe
        slab, overall, local = (parameters.columns[name] for name in self.effect.parameters)
        self._own, self.global_column = slice(slab.start, local.stop), overall.start
        self._parameters, self._local = parameters, local
        self._prior = parameters.each[parameters.names.index(self.effect.parameters[1])].prior
        rounds = self.effect.count // _COVARIATES_PER_ROUND
        self._rounds = int(np.clip(rounds, _FEWEST_ROUNDS, _MOST_ROUNDS))

    def __call__(
        self,
        points: Array,
        given: Conditional,
        drawn: Array,
        rng: np.random.Generator,
        unit: Array | None = None,
        centre: Array | None = None,
    ) -> Array:
        """The ``points`` with new scales. For the marginal posterior, the move is reversible.

        ``given`` is the distribution of x less any ``centre`` at those points, but for a factor
        ``unit`` in its covariance. ``drawn`` is a draw of β from it.
        """
        precision, score = given.of_the_last()
        if unit is not None:
            precision, score = precision / unit[:, None, None], score / unit[:, None]
        if centre is not None:
            score = score + precision @ centre[self.latent]
        values = self._parameters.values(points)[:, self._own]
        prior, diagonal = self.effect.structure.multipliers(values), np.arange(self.effect.count)
        precision[:, diagonal, diagonal] = np.maximum(precision[:, diagonal, diagonal] - prior, 0)
        moved = points.copy()
        for index, (slab, overall) in enumerate(values[:, :2]):
            scales = overall * values[index, 2:]
            overall = _move(
                precision[index], score[index], drawn[index].copy(), scales, overall, slab,
                self._prior.terms, self._rounds, rng,
            )  # fmt: skip
            moved[index, self.global_column] = np.log(overall)
            moved[index, self._local] = np.log(scales / overall)
        return moved


@kernel
def _move(
    information: Array,
    score: Array,
    effects: Array,
    scales: Array,
    overall: float,
    slab: float,
    prior: tuple[float, ...],
    rounds: int,
    rng: np.random.Generator,
) -> float:
    """Move the ``effects`` and their ``scales`` τλ in place, and return the new τ.

    The covariates are taken at random, and τ comes first and last, which makes it reversible.
    """
    count, slope = len(effects), score - information @ effects
    likeness = _likeness(information)
    overall = _move_global(scales, overall, prior, rng)
    for _ in range(rounds):
        for _ in range(count):
            one, kind = int(rng.random() * count), rng.random()
            if kind < _EXCHANGE_SHARE:
                other = np.searchsorted(likeness[one], rng.random() * likeness[one, -1], "right")
                if other < count:
                    _exchange(information, slope, effects, scales, one, other, slab, rng)
                continue
            old, own = scales[one], information[one, one]
            if kind < _EXCHANGE_SHARE + _WALK_SHARE:
                new = old * math.exp(rng.standard_normal())
                odds = new / old * (overall**2 + old**2) / (overall**2 + new**2)
            else:  # from the prior, or as large as an effect that the data could show
                wide = min(_CLEAR_EFFECT / math.sqrt(own), math.sqrt(slab))
                scale = wide if rng.random() < _WIDE_SHARE else overall
                new = scale * abs(rng.standard_normal() / rng.standard_normal())
                odds = _over_prior(old, overall, wide) / _over_prior(new, overall, wide)
            alone = slope[one] + own * effects[one]
            before, after = old**-2 + 1 / slab, new**-2 + 1 / slab
            odds *= math.sqrt(after / (after + own) * (before + own) / before)
            odds *= math.exp(alone**2 / 2 * (1 / (after + own) - 1 / (before + own)))
            if rng.random() < odds:
                scales[one], precision = new, after + own
                value = alone / precision + rng.standard_normal() / math.sqrt(precision)
                _set(information, slope, effects, one, value)
        overall = _move_global(scales, overall, prior, rng)
    return overall


@kernel(inline="always")
def _over_prior(scale: float, overall: float, wide: float) -> float:
    """The density of the proposal, which mixes two half-Cauchy distributions, over the prior's."""
    ratio = wide * (overall**2 + scale**2) / (overall * (wide**2 + scale**2))
    return 1 - _WIDE_SHARE + _WIDE_SHARE * ratio


@kernel
def _likeness(information: Array) -> Array:
    """Along each row, the running sum of the fourth powers of the correlations with the others."""
    sums = np.empty_like(information)
    for one in range(len(sums)):
        total = 0.0
        for other in range(len(sums)):
            product = information[one, one] * information[other, other]
            if other != one and product > 0:
                total += (information[one, other] ** 2 / product) ** 2
            sums[one, other] = total
    return sums


@kernel(inline="always")
def _set(information: Array, slope: Array, effects: Array, one: int, value: float) -> None:
    """Change an effect, and with it the ``slope`` of the log likelihood."""
    change, row = value - effects[one], information[one]
    for other in range(len(slope)):
        slope[other] -= change * row[other]
    effects[one] = value


@kernel(inline="always")
def _exchange(
    information: Array,
    slope: Array,
    effects: Array,
    scales: Array,
    one: int,
    other: int,
    slab: float,
    rng: np.random.Generator,
) -> None:
    """Let two alike covariates trade their scales, so that either can stand in for the other."""
    first, both, second = information[one, one], information[one, other], information[other, other]
    u = slope[one] + first * effects[one] + both * effects[other]
    v = slope[other] + both * effects[one] + second * effects[other]
    ours, theirs = scales[one] ** -2 + 1 / slab, scales[other] ** -2 + 1 / slab
    a, c, new_a, new_c = first + ours, second + theirs, first + theirs, second + ours
    before, after = a * c - both**2, new_a * new_c - both**2
    squares = (new_c * u**2 - 2 * both * u * v + new_a * v**2) / after
    squares -= (c * u**2 - 2 * both * u * v + a * v**2) / before
    if rng.random() < math.sqrt(before / after) * math.exp(squares / 2):
        scales[one], scales[other] = scales[other], scales[one]
        x = (new_c * u - both * v) / after + rng.standard_normal() * math.sqrt(new_c / after)
        y = (v - both * x) / new_c + rng.standard_normal() / math.sqrt(new_c)
        _set(information, slope, effects, one, x)
        _set(information, slope, effects, other, y)


@kernel
def _move_global(
    scales: Array, overall: float, prior: tuple[float, ...], rng: np.random.Generator
) -> float:
    """Metropolis steps for τ given the ``scales``, which are half-Cauchy with τ as their scale."""
    for _ in range(_GLOBAL_STEPS):
        step = rng.standard_normal() * math.sqrt(10 / (len(scales) + 1))
        new, ratio = overall * math.exp(step), 1.0
        log_ratio = _log_prior(prior, new) - _log_prior(prior, overall) + (len(scales) + 1) * step
        for index, scale in enumerate(scales):
            ratio *= (overall**2 + scale**2) / (new**2 + scale**2)
            if index % 64 == 63:  # fewer logarithms, and no overflow
                log_ratio, ratio = log_ratio + math.log(ratio), 1.0
        if log_ratio + math.log(ratio) > -rng.standard_exponential():
            overall = new
    return overall
