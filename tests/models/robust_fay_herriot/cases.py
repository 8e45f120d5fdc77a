from tests.models.cases import Case, milk
from tests.models.fay_herriot.cases import ARGUMENTS, UNITS, as_a_panel, with_an_unsampled_area


def with_a_shock():
    tables = as_a_panel()
    tables["data"].loc[20, "spending"] += 2
    return tables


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
    Case(
        "robust_terms",
        FACTORY,
        with_a_shock,
        ARGUMENTS | {"formula": "spending ~ rw1(year) + (1 | place)"},
        UNITS,
        sampling={"target_accept": 0.95},
        scored_when_benchmarked=False,
    ),
]
