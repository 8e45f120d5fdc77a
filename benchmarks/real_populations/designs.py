"""The designs by which a population is sampled. Each gives its rows with their ``weight``."""

import numpy as np
import pandas as pd

TAKE = 12


def simple(units, size, rng):
    return units.sample(size, random_state=rng).assign(weight=len(units) / size)


def informative(units, size, rng):
    """Each unit by itself, and three times as likely if it is ``low``."""
    chance = np.where(units["low"], 3.0, 1.0)
    chance *= size / chance.sum()
    return units.assign(weight=1 / chance)[rng.random(len(units)) < chance]


def clustered(units, size, rng):
    """As household surveys are: equally many clusters in each region, and `TAKE` units in each.

    A cluster's chance follows its size in an old frame, which is off by about 30%.
    """
    clusters = units.groupby("cluster").agg(region=("region", "first"), units=("y", "size"))
    error = np.random.default_rng(0).lognormal(0, 0.3, len(clusters))
    clusters["listed"] = clusters["units"] * error
    each = round(size / TAKE / clusters["region"].nunique())
    chance = pd.concat(
        _systematic(own["listed"].sample(frac=1, random_state=rng), each, rng)
        for _, own in clusters.groupby("region")
    )
    rows = units[units["cluster"].isin(chance.index)]
    order = pd.Series(rng.random(len(rows)), rows.index).groupby(rows["cluster"]).rank()
    rows = rows[order <= TAKE]
    chance = chance * np.minimum(TAKE / clusters["units"], 1)
    return rows.assign(weight=1 / rows["cluster"].map(chance))


def _systematic(sizes, count, rng):
    """The chances of ``count`` clusters, in proportion to ``sizes`` but never above 1."""
    certain = pd.Series(False, sizes.index)
    while True:
        chance = sizes.mask(certain, 0) * (count - certain.sum()) / sizes[~certain].sum()
        if not (chance > 1).any():
            break
        certain |= chance > 1
    chance = chance.mask(certain, 1)
    passed = np.floor(chance.cumsum() + rng.random()).to_numpy()
    return chance[np.diff(passed, prepend=0) > 0]


DESIGNS = {design.__name__: design for design in (simple, informative, clustered)}
