from tests.models.cases import Case, iowa

ARGUMENTS = {"formula": "soybeans ~ soybean_pixels", "area": "county", "size": "segments"}
UNITS = {"soybeans": 1, "soybean_pixels": -1}
CASES = [
    Case(
        "measurement_error",
        "measurement_error",
        iowa,
        ARGUMENTS,
        UNITS,
        scored_when_benchmarked=True,
    )
]
