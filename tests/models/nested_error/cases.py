from tests.models.cases import Case, iowa
from tests.models.weighted import weighted

ARGUMENTS = {"formula": "corn ~ corn_pixels + soybean_pixels", "area": "county", "size": "segments"}
WEIGHTED = ARGUMENTS | {"weights": "weight"}
UNITS = {"corn": 1, "corn_pixels": -1}
CASES = [
    Case("nested_error", "nested_error", iowa, ARGUMENTS, UNITS, scored_when_benchmarked=True),
    Case(
        "unequal_variances",
        "nested_error",
        iowa,
        ARGUMENTS | {"variance_by": "block"},
        UNITS,
        scored_when_benchmarked=True,
    ),
    Case(
        "nested_weighted",
        "nested_error",
        weighted(iowa),
        WEIGHTED,
        UNITS,
        scored_when_benchmarked=False,
    ),
]
