import numpy as np
import pandas as pd

import sae_pymc as sae
from tests.models.cases import Case

MODES = ["car", "bus", "foot", "bike"]


def nhanes_with_an_unsampled_domain():
    table = sae.datasets.nhanes_obesity().assign(region=np.arange(12) % 3, teenagers=2000)
    table.loc[1, ["obese", "n"]] = 0
    return {"data": table}


def travel():
    rng = np.random.default_rng(1)
    counts = rng.multinomial(rng.integers(20, 60, 9), rng.dirichlet([14, 8, 5, 3], 9))
    towns = {"town": range(9), "region": np.arange(9) % 2, "people": rng.integers(300, 900, 9)}
    return {"data": pd.DataFrame(counts, columns=MODES).assign(**towns)}


CASES = [
    Case(
        "beta_binomial",
        "beta_binomial",
        nhanes_with_an_unsampled_domain,
        {"area": "domain", "successes": "obese", "trials": "n", "size": "teenagers"},
        scored_when_benchmarked=True,
    ),
    Case(
        "dirichlet_multinomial",
        "dirichlet_multinomial",
        travel,
        {"area": "town", "counts": MODES, "size": "people"},
        scored_when_benchmarked=True,
    ),
]
