"""Areas in which no unit has the trait. A probability is above 0 there, so its interval misses."""

import numpy as np

from sae_pymc.results.checks.survey import some_draws
from sae_pymc.results.record import Record

_MOST_WITHOUT_CASES = 0.02


def areas_without_cases(record: Record, advice: str) -> list[str]:
    """For a fit of counts whose ``area_mean`` is a probability or a rate."""
    areas = record.areas
    if areas.size is None or areas.categories is not None:
        return []
    rest, means = areas.size - areas.n, some_draws(record)
    if np.any(rest < -1e-9 * areas.size) or not np.any(rest > 1e-9 * areas.size):
        return []  # the sizes are no population that was sampled
    of_one = np.clip(1 - means, 0, 1) if areas.bounds[1] == 1 else np.exp(-means)
    none_seen = (areas.direct == 0) | (areas.n == 0)
    if (share := np.mean(none_seen * of_one ** np.maximum(rest, 0))) <= _MOST_WITHOUT_CASES:
        return []
    return [
        f"By the model, about {share:.0%} of the areas have no case at all among their units. The "
        "intervals are of each area's underlying chance, and cannot reach 0. For the figure among "
        f"its actual units, {advice}."
    ]
