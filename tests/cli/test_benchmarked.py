"""``--benchmarked`` and several levels, from the files that ``sae-pymc direct`` writes."""

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from tests.cli.small_fits import RUN

DIRECT = "direct households.csv --y poor --members size --weights w"
FIT = "fit fay-herriot direct.csv --formula 'direct ~ 1' --area area --se direct_se --size people"


@pytest.fixture
def households(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"area": np.repeat(range(12), 60), "size": rng.integers(1, 6, 720)})
    frame = frame.assign(
        region=frame["area"] // 3,
        coast=frame["area"] % 2,
        w=rng.uniform(5, 9, 720),
        poor=(rng.random(720) < 0.2 + frame["area"] / 40).astype(int),
    )
    frame.to_csv("households.csv", index=False)
    frame["people"] = frame["w"] * frame["size"]
    frame.groupby(["area", "region", "coast"])["people"].sum().to_csv("areas.csv")
    run(f"{DIRECT} --area area --population areas.csv --out direct.csv")
    run(f"{DIRECT} --area region --out regions.csv")
    assert "the whole survey's estimate" in run(f"{DIRECT} --out nation.csv").out
    return frame.assign(count=frame["people"] * frame["poor"])


@pytest.mark.parametrize(
    "levels",
    [
        "--benchmark nation.csv --benchmark regions.csv --benchmark sample "
        "--benchmark-by region --benchmark-by coast",
        "--benchmark sample --benchmark-by region --benchmark sample --benchmark-by '' "
        "--benchmark sample --benchmark-by coast",
    ],
)
def test_rates_and_counts_of_people_agree_at_every_level(households, fitted, levels):
    fit = fitted(f"{FIT} --benchmarked {levels}")
    for by in ("region", "coast"):
        sums = households.groupby(by)[["count", "people"]].sum()
        found = fit.aggregate(by)
        np.testing.assert_allclose(found["estimate"], sums["count"] / sums["people"], 1e-9)
        np.testing.assert_allclose(
            fit.aggregate(by, scale="total")["estimate"], sums["count"], 1e-9
        )
        assert found["sd"].min() > 0.01


def test_each_level_has_its_own_scale(households, fitted):
    total = 1.01 * households["count"].sum()
    fit = fitted(
        f"{FIT} --benchmarked --benchmark {total} --benchmark-scale total "
        "--benchmark regions.csv --benchmark-by region --benchmark-scale mean"
    )
    assert fit.aggregate(None, scale="total")["estimate"].item() == pytest.approx(total, 1e-9)


def test_the_files_are_those_of_the_benchmarked_fit(households, run):
    run(f"{FIT} --benchmarked --benchmark nation.csv {RUN}")
    rate = households["count"].sum() / households["people"].sum()
    sizes = households.groupby("area")["people"].sum()
    for table in (sae.read_table("out/estimates.csv"), sae.load("out/posterior.nc").estimates()):
        assert np.average(table["estimate"], weights=sizes) == pytest.approx(rate, 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--benchmarked", "need --benchmark"),
        ("--benchmark 0.3 --benchmark sample", "add --benchmarked"),
        ("--benchmarked --benchmark 0.3 --benchmark 0.3 --benchmark-by region", "not clear which"),
        ("--benchmarked --benchmark 0.3 --benchmark-se 0.01", "the model supplies the uncertainty"),
        (
            "--benchmarked --benchmark 0.6 --benchmark regions.csv --benchmark-by region",
            "contradict",
        ),
    ],
)
def test_unclear_options_are_refused(households, run, options, message):
    assert message in " ".join(run(f"{FIT} {options} {RUN}", status=2).err.split())
