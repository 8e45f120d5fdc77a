"""``s(x)`` as a user meets it. Its precision is tested with the other terms'."""

import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae


def bend(x):
    return np.sin(1.5 * x) + 0.5 * x


@pytest.fixture(scope="module")
def census():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(30), 200)
    x = rng.normal(np.linspace(-1.5, 1.5, 30)[area], 0.5)
    y = 2 + bend(x) + rng.normal(0, 0.1, 30)[area] + rng.normal(0, 0.5, len(x))
    return pd.DataFrame({"area": area, "x": x, "y": y})


@pytest.fixture(scope="module")
def sample(census):
    return census[census["area"] % 3 > 0].groupby("area").head(15)


def fit_to(sample, population, term="s(x)", **more):
    formula = f"y ~ {term} + (1 | area)"
    model = sae.mixed_model(formula, sample, area="area", population=population, **more)
    return sae.fit(model, seed=1)


@pytest.fixture(scope="module")
def fit(sample, census):
    return fit_to(sample, census)


@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")
def test_a_curve_finds_the_means_of_unsampled_areas_that_a_line_misses(fit, sample, census):
    truth = 2 + bend(census["x"]).groupby(census["area"]).mean().iloc[::3]  # but for their effects
    curve, line = (
        (each.estimates()["estimate"] - truth).dropna().abs().mean()
        for each in (fit, fit_to(sample, census, "x"))
    )
    assert curve < line / 2


def test_the_figure_shows_the_true_curve_within_its_band_after_loading_too(fit, sample, tmp_path):
    ax = fit.plot_curve()
    x, drawn = ax.lines[0].get_data()
    assert (x[0], x[-1]) == pytest.approx((sample["x"].min(), sample["x"].max()))
    truth = bend(x) - bend(sample["x"]).mean()
    inside = ax.collections[0].get_paths()[0].contains_points(np.column_stack([x, truth]))
    assert inside.mean() > 0.85
    fit.save(tmp_path / "fit.nc")
    again = sae.load(tmp_path / "fit.nc").plot_curve("x")
    np.testing.assert_allclose(again.lines[0].get_ydata(), drawn)
    with pytest.raises(sae.InputError, match="covariate"):
        fit.plot_curve("z")


@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")
def test_the_curve_is_straight_beyond_the_sample(sample):
    areas = sample.groupby("area", as_index=False)[["x", "y"]].mean().assign(se=0.1)
    far = pd.DataFrame({"area": [100, 101, 102], "x": [3.0, 5.0, 7.0]})
    model = sae.fay_herriot("y ~ s(x)", pd.concat([areas, far]), area="area", se="se")
    near, middle, end = sae.fit(model, seed=1).estimates()["estimate"].loc[far["area"]]
    assert end - middle == pytest.approx(middle - near, abs=1e-8)


def test_a_population_of_means_is_refused(sample, census):
    means = census.groupby("area", as_index=False).agg(x=("x", "mean"), N=("x", "size"))
    with pytest.raises(sae.InputError, match=r"s\(x\)"):
        fit_to(sample, means, size="N")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, k=2)", "from 3 to 100"),
        ("s(x, k=many)", "whole number"),
        ("s(two)", "Write two in its place"),
        ("s(word)", "word"),
        ("s(absent)", "absent"),
        ("s(log(x))", "on columns as they stand"),
        ("s(x):two", "term of its own"),
    ],
)
def test_a_curve_that_cannot_be_made_is_refused(sample, census, term, message):
    more = {"two": lambda t: t.index % 2, "word": lambda t: t["x"].round().astype(str) + "a"}
    with pytest.raises(sae.InputError, match=message):
        fit_to(sample.assign(**more), census.assign(**more), term)
