import numpy as np
import pandas as pd
from scipy import special

from tests.models.cases import Case

AREAS = 12
PAIRS = pd.DataFrame([(i, i + 1) for i in (0, 1, 2, 3, 4, 5, 7, 8, 9)] + [(0, 3), (2, 6)])
"""Components of seven and four areas, and the island 11."""


def disease_counts():
    """A row per area. One has no exposure."""
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"area": range(AREAS), "x": rng.normal(size=AREAS)})
    table["expected"] = rng.uniform(1, 20, AREAS) * (table["area"] != 4)
    risk = np.exp(0.3 * table["x"] + 0.5 * np.sin(table["area"]))
    table["cases"] = rng.poisson(table["expected"] * risk)
    return table.assign(region=table["area"] % 3, people=rng.integers(500, 900, AREAS))


def poll(people=240, seed=6):
    """People in clusters, and the cells of area, age and sex. The last area has no sample."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(AREAS), ["young", "middle", "old"], [0, 1]])
    cells = index.to_frame(index=False, name=["area", "age", "female"])
    cells = cells.assign(people=rng.integers(5, 60, len(cells)), region=cells["area"] % 3)
    cells["x"] = rng.normal(size=AREAS)[cells["area"]]
    sample = cells[cells["area"] < AREAS - 1].sample(people, replace=True, random_state=seed)
    sample = sample.drop(columns=["people", "region"]).reset_index(drop=True)
    sample["cluster"] = 3 * sample["area"] + rng.integers(3, size=people)
    log_odds = 0.4 * sample["x"] + sample["female"] - (sample["age"] == "old") - 0.8
    log_odds += 0.6 * rng.normal(size=3 * AREAS)[sample["cluster"]]
    sample["yes"] = rng.binomial(1, special.expit(log_odds))
    sample["weight"] = rng.uniform(1, 3, people) * (1 + sample["area"] % 2)
    return {"data": sample, "population": cells}


DISEASE = {"formula": "cases ~ x", "area": "area", "exposure": "expected", "size": "people"}
POLL = {"formula": "yes ~ x + female + (1 | age) + (1 | cluster)", "area": "area", "size": "people"}
WEIGHTED = POLL | {"formula": "yes ~ x + female + age", "weights": "weight"}
CASES = [
    Case(
        "poisson",
        "poisson",
        lambda: {"data": disease_counts()},
        DISEASE,
        scored_when_benchmarked=False,
    ),
    Case(
        "binomial_finite",
        "binomial",
        lambda: {"data": disease_counts().eval("n = 3 * expected // 1")},
        {"formula": "cases ~ x", "area": "area", "trials": "n", "size": "people", "finite": True},
        scored_when_benchmarked=False,
    ),
    Case("binomial_weighted_cells", "binomial", poll, WEIGHTED, scored_when_benchmarked=False),
]
