"""How much to thin several chains, judged from a trial run."""

import numpy as np

from sae_pymc._types import Array

_LONGEST_AUTOCORRELATION_TIME = 2.2
"""The autocorrelation time of the kept draws. Beyond it, chance alone takes R-hat over 1.01."""

_MOST_THINNING = 12


def thinning_for(values: Array) -> int:
    """By the slowest in (iterations, chains, quantities), in its level or its spread."""
    distances = np.abs(values - np.median(values, axis=(0, 1)))
    longest = _autocorrelation_time(np.concatenate([values, distances], axis=2)).max()
    # Thinning an autoregression by k raises its lag-one correlation to the power k.
    correlation = max((longest - 1) / (longest + 1), 1e-3)
    allowed = (_LONGEST_AUTOCORRELATION_TIME - 1) / (_LONGEST_AUTOCORRELATION_TIME + 1)
    return int(np.clip(np.ceil(np.log(allowed) / np.log(correlation)), 1, _MOST_THINNING))


def _autocorrelation_time(values: Array) -> Array:
    """Of each quantity in (iterations, chains, quantities), summed until the lags die out."""
    centred = values - values.mean((0, 1))
    variance = np.maximum(np.mean(centred**2, (0, 1)), 1e-300)
    lags = range(1, len(values) // 2)
    correlations = np.array([np.mean(centred[k:] * centred[:-k], (0, 1)) for k in lags]) / variance
    return 1 + 2 * np.sum(correlations * np.cumprod(correlations > 0.08, axis=0), axis=0)
