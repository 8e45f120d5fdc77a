import numpy as np
import pandas as pd

from tests.models.cases import Case


def country(sizes=(60,) * 12, sampled=14, seed=0, sd=0.5, clusters=5):
    """A census with lognormal incomes, and a survey of all its areas but the last."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(len(sizes)), sizes)
    census = pd.DataFrame({"area": area, "region": area % 3, "x": rng.normal(size=len(area))})
    census["cluster"] = area * clusters + rng.integers(clusters, size=len(area))
    census["size"] = rng.integers(1, 7, len(area))
    effects = rng.normal(0, 0.5, len(sizes))[area]
    effects += rng.normal(0, 0.3, clusters * len(sizes))[census["cluster"]]
    log = 5 + 0.4 * census["x"] + sd * (effects + rng.normal(size=len(area)))
    census = census.assign(income=np.exp(log)).sample(frac=1, random_state=1, ignore_index=True)
    survey = census[census["area"] < len(sizes) - 1].groupby("area").head(sampled)
    weight = rng.uniform(1, 2, len(survey)) * (1 + survey["cluster"] % 2)
    return {"data": survey.assign(weight=weight), "population": census}


def with_zeros():
    """The same, where a third of the households, most of them with a low x, have nothing."""
    tables = country(sampled=30)
    census = tables["population"]
    chance = np.random.default_rng(2).logistic(size=len(census))
    census["income"] *= chance > -1 - census["x"] + census["area"] % 2 / 2
    survey = tables["data"].assign(income=census["income"])
    return {"data": survey, "population": census}


# A row of areas and an island, under both of the spellings that the contract tries.
PAIRS = pd.DataFrame([(i, i + 1) for i in range(10)])
PAIRS = pd.concat([PAIRS.astype(str), "area " + PAIRS.astype(str)]).set_axis(["a", "b"], axis=1)
WITH_TERMS = {
    "formula": "income ~ x + bym2(area) + (1 | region) + (1 | cluster)",
    "area": "area",
    "indicators": ["mean"],
    "transform": "log",
    "weights": "weight",
    "neighbours": PAIRS,
}
CASES = [
    Case(
        "poverty_map_two_parts",
        "poverty_map",
        with_zeros,
        {
            "formula": "income ~ x + mean(x)",
            "area": "area",
            "indicators": ["mean"],
            "weights": "weight",
            "clusters": "cluster",
        },
        units={"income": 1},
        sampling={"target_accept": 0.95},
        scored_when_benchmarked=False,
    ),
    Case(
        "poverty_map_terms",
        "poverty_map",
        country,
        WITH_TERMS,
        sampling={"target_accept": 0.95},
        scored_when_benchmarked=False,
    ),
    Case(
        "poverty_map",
        "poverty_map",
        country,
        {"formula": "income ~ x", "area": "area"},
        scored_when_benchmarked=False,
    ),
    Case(
        "poverty_map_weighted",
        "poverty_map",
        country,
        {
            "formula": "income ~ x + (1 | cluster)",
            "area": "area",
            "indicators": ["mean"],
            "transform": "log_shift",
            "weights": "weight",
            "members": "size",
        },
        units={"income": 1},
        scored_when_benchmarked=False,
    ),
]
