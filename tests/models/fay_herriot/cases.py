import numpy as np
import pandas as pd
import pymc as pm

from tests.models.cases import Case, milk


def with_an_unsampled_area():
    tables = milk()
    tables["data"].loc[5, ["spending", "se"]] = np.nan
    return tables


def as_a_panel():
    """The areas of the milk data, taken as 8 places in 5 or 6 years.

    Smaller errors keep the area variance away from zero. There an exact figure makes a funnel that
    NUTS does not enter, so it would be no judge of the fast route.
    """
    table = with_an_unsampled_area()["data"]
    panel = {"place": np.arange(43) % 8, "year": np.arange(43) // 8, "se": table["se"] / 3}
    return {"data": table.assign(**panel)}


def as_outcomes():
    """The same areas, taken as 14 places with three goods each."""
    table = as_a_panel()["data"][:42]
    return {"data": table.assign(place=np.arange(42) // 3, good=list("abc") * 14)}


# Two rows of areas and an island, under both of the spellings that the contract tries.
PAIRS = pd.DataFrame([(i, i + step) for i in range(1, 41) for step in (1, 2) if i not in (19, 20)])
PAIRS = pd.concat([PAIRS.astype(str), "area " + PAIRS.astype(str)]).set_axis(["a", "b"], axis=1)
RING = {place: [(place - 1) % 8, (place + 1) % 8] for place in range(8)}
SPACE_TIME = "spending ~ sar(place) + rw2(year) + ar1(year, name='cycle')"
# An autocorrelation near 1 leaves the intercept a long tail, which NUTS seldom reaches. Dense
# matrices judge that tail, under the default priors, in test_default_priors.py.
AWAY_FROM_ONE = {
    f"{term}_autocorrelation": pm.Uniform.dist(-0.6, 0.6) for term in ("spatial", "cycle")
}

ARGUMENTS = {"formula": "spending ~ C(region)", "area": "area", "se": "se", "size": "households"}
UNITS = {"spending": 1, "se": 1}
CASES = [
    Case(
        "fay_herriot",
        "fay_herriot",
        with_an_unsampled_area,
        ARGUMENTS,
        UNITS,
        scored_when_benchmarked=True,
    ),
    Case(
        "fay_herriot_log",
        "fay_herriot",
        milk,
        ARGUMENTS | {"transform": "log"},
        UNITS,
        False,
        scored_when_benchmarked=False,
    ),
    Case(
        "fay_herriot_bym2",
        "fay_herriot",
        with_an_unsampled_area,
        ARGUMENTS | {"formula": "spending ~ C(region) + bym2(area)", "neighbours": PAIRS},
        UNITS,
        scored_when_benchmarked=True,
    ),
    Case(
        "fay_herriot_horseshoe",
        "fay_herriot",
        as_a_panel,
        ARGUMENTS | {"formula": "spending ~ horseshoe(place + year + n)"},
        UNITS,
        sampling={"target_accept": 0.95, "tune": 1000},
        scored_when_benchmarked=True,
    ),
    Case(
        "fay_herriot_space_time",
        "fay_herriot",
        as_a_panel,
        ARGUMENTS | {"formula": SPACE_TIME, "neighbours": RING, "prior": AWAY_FROM_ONE},
        UNITS,
        sampling={"target_accept": 0.95, "tune": 1000, "chains": 4},
        scored_when_benchmarked=True,
    ),
    Case(
        "fay_herriot_local_trends",
        "fay_herriot",
        as_a_panel,
        ARGUMENTS | {"formula": "spending ~ rw1(year) + ar1(year, by=place)"},
        UNITS,
        hierarchy=False,
        scored_when_benchmarked=True,
    ),
    Case(
        "fay_herriot_correlated",
        "fay_herriot",
        as_outcomes,
        ARGUMENTS | {"formula": "spending ~ correlated(good, by=place)"},
        UNITS,
        sampling={"target_accept": 0.9},
        scored_when_benchmarked=True,
    ),
]
