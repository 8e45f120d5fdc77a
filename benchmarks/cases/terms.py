import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import sae_pymc as sae
from harness import Case, UnavailableError, counties

SPACE_TIME = "bym2(area) + rw1(year) + ar1(year, by=area)"


def public(name):
    path = Path(os.environ.get("SAE_PYMC_DATA", "")) / name
    if not path.exists():
        raise UnavailableError(f"set SAE_PYMC_DATA to the folder with {name}")
    return pd.read_csv(path, dtype=str if "neighbours" in name else None)


def us_counties(scale):
    table, pairs = counties(), public("neighbours/us_counties.csv")
    formula = "poverty ~ food_stamps + bym2(fips)"
    return lambda: sae.fay_herriot(
        formula, table, area="fips", variance="variance", neighbours=pairs
    )


def british(terms, years, scale, factory=sae.fay_herriot):
    table, pairs = public("gb_employment.csv"), public("neighbours/gb_districts.csv")
    table, area = table[table["year"].isin(years)], ["area", "year"] if len(years) > 1 else "area"
    return lambda: factory(
        f"estimate ~ {terms}", table, area=area, se="se", zero_variance="unsampled",
        neighbours=pairs,
    )  # fmt: skip


def planar(scale):
    """Random points, joined by their Delaunay triangles, under waves of every length and noise."""
    rng, count = np.random.default_rng(1), {1: 3141, 10: 31_000}[scale]
    points = rng.random((count, 2))
    corners = np.sort(Delaunay(points).simplices, axis=1)
    pairs = np.unique(np.vstack([corners[:, [0, 1]], corners[:, [0, 2]], corners[:, 1:]]), axis=0)
    waves = rng.normal(size=(2, 40)) * np.geomspace(3, np.sqrt(count), 40)
    smooth = np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 40)).sum(1) / np.sqrt(20)
    table = pd.DataFrame({"area": np.arange(count), "x": rng.normal(size=count)})
    table["se"] = rng.uniform(0.5, 1.5, count)
    table["y"] = rng.normal(table["x"] + smooth, np.hypot(0.6, table["se"]))
    pairs = pd.DataFrame(pairs, columns=["area", "neighbour"])
    return lambda: sae.fay_herriot(
        "y ~ x + bym2(area)", table, area="area", se="se", neighbours=pairs
    )


def ghana(scale):
    table, formula = public("ghana_districts.csv"), "horseshoe(hhsize + ... + workpop_schlvl_5)"
    return lambda: sae.fay_herriot(
        f"poverty ~ {formula}", table, area="district", variance="variance",
        zero_variance="unsampled",
    )  # fmt: skip


timed = partial(Case, least_ess=400, scales=False)
CASES = [
    timed("Terms: `bym2`, 3,141 US counties", us_counties, 20),
    timed("Terms: `bym2`, 350 British districts", partial(british, "bym2(area)", [2023]), 4),
    timed("Terms: `sar`, 350 British districts", partial(british, "sar(area)", [2023]), 4),
    timed(
        "Terms: `bym2 + rw1 + ar1`, 7,000 British domains",
        partial(british, SPACE_TIME, range(2004, 2024)),
        100,
    ),
    timed(
        "Terms: the same with outliers",
        partial(british, SPACE_TIME, range(2004, 2024), factory=sae.robust_fay_herriot),
        300,
    ),
    timed("Terms: `horseshoe`, 216 districts of Ghana and 107 covariates", ghana, 30),
    Case("Terms: `bym2`, a planar graph of 3,141 areas", planar, most_growth=25),
]
