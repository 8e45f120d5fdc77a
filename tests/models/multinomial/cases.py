import numpy as np
import pandas as pd

from tests.models.cases import Case
from tests.models.counts.cases import disease_counts, poll

CATEGORIES = ["inactive", "employed", "unemployed"]


def counted():
    """A row per area. One has no sample, and in another all are inactive."""
    table, rng = disease_counts(), np.random.default_rng(7)
    odds = np.exp(np.outer(table["x"], [0.4, 0, -0.3]) + rng.normal([0, 0.3, -1], 0.4, (12, 3)))
    table[CATEGORIES] = rng.multinomial(
        (3 * table["expected"]).astype(int), odds / odds.sum(1)[:, None]
    )
    table.loc[7, CATEGORIES] = [2, 0, 0]
    return {"data": table}


def answers():
    tables, rng = poll(), np.random.default_rng(8)
    sample = tables["data"]
    without_work = rng.random(len(sample)) < 0.2 + 0.2 * (sample["age"] == "young")
    sample["status"] = pd.Series(np.take(CATEGORIES, sample.pop("yes") * (1 + without_work)))
    return tables


COUNTS = {"formula": "~ x", "area": "area", "counts": CATEGORIES, "size": "people"}
UNITS = {"formula": "status ~ x + female", "area": "area", "size": "people"}
CASES = [
    Case("multinomial", "multinomial", counted, COUNTS, scored_when_benchmarked=False),
    Case(
        "multinomial_weighted_cells",
        "multinomial",
        answers,
        UNITS | {"weights": "weight"},
        scored_when_benchmarked=False,
    ),
]
