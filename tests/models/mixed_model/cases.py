from tests.models.cases import Case, iowa
from tests.models.mixed_model.dense import small_population
from tests.models.weighted import weighted


def crossed():
    units = small_population()
    return {
        "data": units[units["sampled"]].reset_index(drop=True),
        "population": units.drop(columns="y"),
    }


def in_blocks():
    tables = iowa()
    return tables | {"data": tables["data"].merge(tables["population"][["county", "block"]])}


SLOPES = {
    "formula": "corn ~ corn_pixels + soybean_pixels + (1 | county) + (0 + corn_pixels | county)",
    "area": "county",
    "size": "segments",
}
CROSSED = {
    "formula": "y ~ x + (1 | area/cluster) + (1 | age)",
    "area": "area",
    "relative_variance": "psi",
}
SPATIAL = SLOPES | {
    "formula": "corn ~ corn_pixels + bym2(block) + (1 | county)",
    "neighbours": {0: [1], 1: [0, 2], 2: [1], 3: []},
}
WEIGHTS = {"weights": "weight"}
IN_CLUSTERS = CROSSED | WEIGHTS
SPATIAL_IN_CLUSTERS = IN_CLUSTERS | {
    "formula": "y ~ x + bym2(share) + (1 | area/cluster)",
    "neighbours": {1: [2], 2: [3], 3: [4], 4: [5], 5: []},
}
CASES = [
    Case(
        "mixed_spatial",
        "mixed_model",
        in_blocks,
        SPATIAL,
        {"corn": 1, "corn_pixels": -1},
        scored_when_benchmarked=True,
    ),
    Case(
        "mixed_slopes",
        "mixed_model",
        iowa,
        SLOPES,
        {"corn": 1, "corn_pixels": -1},
        scored_when_benchmarked=True,
    ),
    Case(
        "mixed_crossed",
        "mixed_model",
        crossed,
        CROSSED,
        {"y": 1, "x": -1},
        hierarchy=False,
        scored_when_benchmarked=True,
    ),
    Case(
        "mixed_weighted",
        "mixed_model",
        weighted(crossed),
        IN_CLUSTERS,
        hierarchy=False,
        scored_when_benchmarked=False,
    ),
    Case(
        "spatial_weighted",
        "mixed_model",
        weighted(crossed),
        SPATIAL_IN_CLUSTERS,
        {"y": 1},
        scored_when_benchmarked=False,
    ),
]
