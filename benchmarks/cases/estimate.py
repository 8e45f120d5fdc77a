import sae_pymc as sae
from cases.terms import public
from harness import Case


def chile(scale):
    households, comunas = public("chile_2020_households.csv"), public("chile_2020_areas.csv")
    return lambda: sae.estimate(
        households, "poor", area="area", population=comunas, size="population_2017",
        regions="region", weights="weight", strata="stratum", clusters="cluster", seed=1,
        progress=False,
    )  # fmt: skip


CASES = [
    Case("`estimate` with its validation, 62,911 Chilean households", chile, 200, 400, scales=False)
]
