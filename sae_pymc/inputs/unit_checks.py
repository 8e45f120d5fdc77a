"""What looks wrong in a sample of units and its population, and is not surely wrong."""

import numpy as np
import pandas as pd

from sae_pymc._types import Array, IntArray
from sae_pymc.errors import listing, rounded
from sae_pymc.inputs.design_matrices import Design
from sae_pymc.inputs.domains import match_domains
from sae_pymc.inputs.population import Population

_USUAL_SHARE = 0.75
_LEAST_SIGN_SCORE = 3.0
_LEAST_SHARE_OF_MEAN = 0.015
_LEAST_SHARE_OF_SE = 0.15


def binary_outcome(name: str, response: Array) -> list[str]:
    """A linear model of a share can leave [0, 1]."""
    if not np.isin(response[:100], (0, 1)).all() or not np.isin(response, (0, 1)).all():
        return []
    return [
        f"'{name}' is 0 or 1, and this model is linear: its shares can fall outside [0, 1], and "
        "their intervals are too long near the ends and too short in the middle. Use "
        "sae.binomial; or sae.direct, and then sae.beta_binomial or an arcsine sae.fay_herriot."
    ]


def repeated_areas(population: Population, outside: int) -> list[str]:
    """In a table of means or cells, a few areas that have more rows than all the others."""
    if not population.holds_means:
        return []
    rows = np.bincount(population.area, population.rows).astype(int)[
        : len(population.labels) - outside
    ]
    usual = np.bincount(rows).argmax()
    more = rows > usual
    if not more.any() or np.mean(rows == usual) < _USUAL_SHARE:
        return []
    return [
        f"The population has {usual} row{'s' if usual > 1 else ''} for nearly every area, but more "
        f"for {listing(population.labels[np.flatnonzero(more)])}, which were added up. Check that "
        "no row is repeated, and that no two areas share a name."
    ]


def cells_beyond_population(
    design: Design, frame: pd.DataFrame, area: IntArray, population: Population
) -> list[str]:
    """Levels of a factor that an area's sample has, and its population lacks."""
    found = []
    for name, (labels, sizes) in population.level_sizes.items():
        levels = design.levels[name]
        sampled = np.zeros((len(population.labels), len(levels)))
        np.add.at(sampled, (area, design.level_codes(frame, name, "data")), 1)
        known = np.zeros_like(sampled)
        known[match_domains(labels, population.labels, "Areas", "the population")] = sizes
        areas, columns = np.nonzero((sampled > 0) & (known == 0))
        if len(areas):
            names = population.labels[areas[:4]]
            cells = [
                f"{name} '{levels[j]}' in {listing([i])}"
                for i, j in zip(names, columns, strict=False)
            ]
            more = f" and {len(areas) - 4:,} more" if len(areas) > 4 else ""
            found.append(
                f"The sample has units that the population lacks: {', '.join(cells)}{more}. Those "
                "areas' means and totals leave that group out. Add its row to the population."
            )
    return found


def indicators_beyond_population(
    terms: list[str], labels: pd.Index, design: Array, inside: Array, outside: Array
) -> list[str]:
    """The same for columns of 0 and 1, from each area's means in the sample and the population."""
    found = []
    for column, term in enumerate(terms):
        ours, theirs = inside[:, column], outside[:, column]
        lacking = np.isin(theirs, (0, 1)) & (np.abs(ours - theirs) > 1e-9)
        if lacking.any() and np.isin(design[:, column], (0, 1)).all():
            found.append(
                f"In {listing(labels[lacking])}, the sample has a value of '{term}' that no unit "
                "of the population has. Those areas' means and totals leave that group out. Add "
                "its row to the population."
            )
    return found


def skewed_errors(
    name: str, response: Array, residuals: Array, block: IntArray, variance_by: str
) -> list[str]:
    """With skewed errors, a block's sample variance follows its sample mean.

    ``residuals`` are taken within areas. The test is on their signs, since one huge value would
    hide itself from a test on moments. Weighting by 1/s² shifts a mean of n units by about
    μ₃ / (n σ²).
    """
    residuals, block = residuals[residuals != 0], block[residuals != 0]
    if len(residuals) < 2:
        return []
    sign_score = -np.sign(residuals).sum() / np.sqrt(len(residuals))
    variance, third = np.mean(residuals**2), np.mean(residuals**3)
    per_block = len(residuals) / len(np.unique(block))
    shift = abs(third) / (per_block * variance)
    of_mean = response.min() >= 0 and shift > _LEAST_SHARE_OF_MEAN * response.mean()
    of_se = shift > _LEAST_SHARE_OF_SE * np.sqrt(variance / per_block)
    if sign_score * np.sign(third) < _LEAST_SIGN_SCORE or not (of_mean or of_se):
        return []
    side, way = ("low", "down") if third > 0 else ("high", "up")
    return [
        f"The errors of '{name}' are skewed: {np.mean(residuals < 0):.0%} are negative, and they "
        f"run from {rounded(residuals.min())} to {rounded(residuals.max())}. With a variance for "
        f"each '{variance_by}', samples that came out {side} by chance then count the most, which "
        f"pulls the estimates {way}. Leave variance_by out, or use sae.poverty_map."
    ]
