from tests.models.cases import Case, milk
from tests.models.fay_herriot.cases import ARGUMENTS, UNITS, with_an_unsampled_area

FACTORY = "robust_fay_herriot"
STUDENT = ARGUMENTS | {"effects": "student_t", "degrees_of_freedom": 4}
CASES = [
    Case("robust_mixture", FACTORY, milk, ARGUMENTS, UNITS, scored_when_benchmarked=True),
    Case(
        "robust_student_t",
        FACTORY,
        with_an_unsampled_area,
        STUDENT,
        UNITS,
        scored_when_benchmarked=True,
    ),
    Case(
        "robust_spike_slab",
        FACTORY,
        with_an_unsampled_area,
        ARGUMENTS | {"effects": "spike_slab"},
        UNITS,
        scored_when_benchmarked=True,
    ),
]
