"""Areas' residuals in any model that has a `Predictor`."""

import numpy as np

from sae_pymc._types import Array, IntArray, Samples
from sae_pymc.numerics.area_residuals import pooled_by_area
from sae_pymc.numerics.latent.predictor import Effect, Predictor
from sae_pymc.numerics.latent.structures import Bym2, Correlated, Independent


def posterior_means(posterior: Samples) -> Samples:
    """As one draw."""
    return {name: values.mean(0, keepdims=True) for name, values in posterior.items()}


def residuals_by_area(
    predictor: Predictor, means: Samples, error: Array, precision: Array, area: IntArray, areas: int
) -> tuple[Array, Array]:
    """The ``residual`` and ``noise`` of `AreaResiduals`.

    ``error`` is what the whole predictor leaves of each row, at the posterior ``means``. The areas'
    own independent effects are put back into it, and so are the clusters', which count as noise.
    """
    clusters, sampled = None, np.count_nonzero(np.bincount(area))
    for effect in predictor.effects:
        levels = _levels_within(effect, area)
        if levels == sampled and isinstance(effect.structure, Independent | Bym2 | Correlated):
            error = error + effect.times(means[effect.variable])[0]
            if isinstance(effect.structure, Bym2):
                error -= effect.times(_structured(effect, means))[0]
        elif levels > sampled and isinstance(effect.structure, Independent):
            clusters = effect if clusters is None or effect.count > clusters.count else clusters
    if clusters is None:
        return pooled_by_area(error, precision, area, areas)
    assert clusters.level is not None
    error = error + clusters.times(means[clusters.variable])[0]
    error, noise = pooled_by_area(error, precision, clusters.level, clusters.count)
    home, seen = np.zeros(clusters.count, np.intp), np.isfinite(noise)
    home[clusters.level] = area
    precision = 1 / (noise[seen] + means[clusters.variance])
    return pooled_by_area(error[seen], precision, home[seen], areas)


def _structured(effect: Effect, means: Samples) -> Array:
    return means.get(f"{effect.name}_structured", means[effect.variable])


def _levels_within(effect: Effect, area: IntArray) -> int:
    """How many sampled levels an intercept has, if each lies in one area; else 0."""
    if effect.level is None or np.any(effect.matrix.data != 1):
        return 0
    home = np.full(effect.count, -1)
    home[effect.level] = area
    return int(np.count_nonzero(home >= 0)) if np.array_equal(home[effect.level], area) else 0
