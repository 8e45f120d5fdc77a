"""Formulas that ask for too much, or are written as in R."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import sae_pymc as sae
from sae_pymc.inputs.design_matrices import Design
from sae_pymc.inputs.formulas import parse_formula

MILK = sae.datasets.milk()


def design(right, frame=MILK):
    return Design(parse_formula(f"spending ~ {right}", frame.columns), frame)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("poly(n, 100000)", r"'poly\(n, 100000\)' asks for 100,000 coefficients.* 43 rows"),
        ("se + poly(n, degree=1000 * 1000)", r"'poly\(n.*' asks for 1,000,000"),
        ("bs(n, df=5000)", r"'bs\(n, df=5000\)' asks"),
        ("C(area):poly(n, 3)", r"'C\(area\):poly\(n, 3\)' asks for 126"),
        ("I(n^2)", r"I\(n \*\* 2\)"),
        ("as.factor(region)", r"Write C\(region\)"),
        ("factor(region) + n", r"Write C\(region\)"),
        ("poly(n, 2, raw=TRUE)", "Write True"),
        ("C(region, contr.sum)", "Write Sum"),
        ("I(n > 200 & se < 0.2)", "comparisons in brackets"),
        (".", "List the covariates"),
        ("C(region, levels=[1, 2, 3])", "'4' is not among the levels"),
    ],
)
def test_a_refusal_names_the_term_and_the_way_out(right, message):
    with pytest.raises(sae.InputError, match=message):
        design(right)


@pytest.mark.parametrize(
    ("join", "count", "message"),
    [
        (" + ".join, 5000, "expands to 5,000 terms"),
        (" * ".join, 20, "expands to 1,048,575 terms"),
        (lambda names: f"({' + '.join(names)}) ** 3", 30, "expands to 4,525 terms"),
        (" + ".join, 60, "61 terms, up to 'x59', ask for 61 coefficients.* 8 rows"),
    ],
)
def test_too_many_terms(join, count, message):
    names = [f"x{number}" for number in range(count)]
    frame = pd.DataFrame(np.ones((8, count + 1)), columns=["spending", *names])
    with pytest.raises(sae.InputError, match=message):
        design(join(names), frame)


def test_a_level_for_every_row_is_refused_before_its_matrix_is_made():
    frame = pd.DataFrame({"spending": 1.0, "id": np.arange(1_000_000) // 2})
    with pytest.raises(sae.InputError, match=r"'C\(id\)' asks for 499,999 .* GB"):
        design("C(id)", frame)


def test_wide_formulas_that_fit_are_made():
    assert design("C(region) * poly(n, 2) + I(n * se * 3) - 1").matrix.shape == (43, 13)


def test_a_cubic_spline_says_how_to_suit_the_intercept():
    with pytest.raises(sae.InputError, match=r"cr\(n, df=3, constraints='center'\)"):
        sae.fay_herriot("spending ~ cr(n, df=3)", MILK, area="area", se="se")
    made = design("cr(n, df=3, constraints='center')")
    assert np.linalg.matrix_rank(made.matrix) == 4


@pytest.mark.parametrize("region", [1, 3])
def test_a_level_without_sample_is_named_even_if_it_is_the_baseline(region):
    table = MILK.assign(spending=MILK["spending"].where(MILK["region"] != region))
    with pytest.raises(sae.InputError, match=f"no sampled area at '{region}'.*Merge"):
        sae.fay_herriot("spending ~ C(region)", table, area="area", se="se")


def test_a_new_derived_level_is_refused_whatever_the_warning_filters():
    made = design("C(I(region // 2))")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.raises(sae.InputError, match=r"'4\.0' is not among the levels"):
            made.apply(MILK.assign(region=8), None, "population")


def test_polars_keeps_the_order_of_levels_and_may_have_nested_columns():
    polars = pytest.importorskip("polars")
    levels = ["low", "mid", "high", "top"]
    region = polars.Series([levels[code - 1] for code in MILK["region"]], dtype=polars.Enum(levels))
    frame = polars.from_pandas(MILK).with_columns(region=region, extra=polars.struct("n", "se"))
    model = sae.fay_herriot("spending ~ region", frame, area="area", se="se")
    assert list(model.coords["term"])[1:] == [f"region[T.{level}]" for level in levels[1:]]


@pytest.mark.parametrize("spline", ["bs(x, df=6)", "cr(x, df=4, constraints='center')"])
def test_a_spline_goes_on_beyond_the_sample(spline):
    """``bs`` as one cubic at each end, and ``cr`` as a line."""
    sample = pd.DataFrame({"spending": 0.0, "x": np.random.default_rng(0).uniform(2, 8, 50)})
    census = pd.DataFrame({"x": np.linspace(0, 10, 41)})
    columns = design(spline, sample).apply(census, None, "population")
    if spline.startswith("bs"):
        inner = np.quantile(sample["x"], [0.25, 0.5, 0.75])
        knots = np.pad([0, *inner, 10], 3, "edge")  # boundary knots around the whole census
        wide = BSpline.design_matrix(census["x"], knots, 3).toarray()
        np.testing.assert_allclose(columns @ np.linalg.lstsq(columns, wide)[0], wide, atol=1e-9)
    else:
        np.testing.assert_allclose(np.diff(columns[:8], 2, axis=0), 0, atol=1e-9)
        assert np.abs(np.diff(columns[:8], axis=0)).max() > 0.01


def test_what_is_offered_for_a_natural_spline_fits_a_wider_census():
    census = sae.datasets.california_population()
    tables = {"data": census.sample(200, random_state=1), "population": census, "area": "cname"}
    with pytest.raises(sae.InputError, match="Write") as refusal:
        sae.nested_error("api00 ~ ns(ell, df=4)", **tables)
    offered = re.search("Write (.*) in the formula", str(refusal.value))[1]
    for spline in (offered, "bs(ell, df=4)"):
        assert len(sae.nested_error(f"api00 ~ {spline}", **tables).coords["area"]) == 57


TERMS = [
    "center(n)", "scale(se)", "poly(n, 2)", "bs(n, df=4)", "cr(n, df=3)", "C(region)", "log(n)",
    "I(center(n) * center(n))", "I(scale(n) * scale(se) / (1 + scale(n) ** 2))",
    "C(region):center(se)", "I((n > 200) + (n > 300))", "center(I(center(n) * center(n)))",
]  # fmt: skip


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.lists(st.integers(0, len(MILK) - 1), min_size=1, unique=True),
)
def test_a_formula_gives_the_same_columns_on_any_subset_of_rows(terms, rows):
    made = design(" + ".join(terms))
    found = made.apply(MILK.iloc[rows].reset_index(drop=True), None, "population")
    np.testing.assert_allclose(found, made.matrix[rows], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(center(n) * center(n))", (MILK["n"] - MILK["n"].mean()) ** 2),
        ("I((n > 200) + (n > 300))", np.digitize(MILK["n"], [200, 300], right=True)),
        ("I((n > 200) - (n > 300))", MILK["n"].between(201, 300)),
        ("I((n > 200) * (n <= 300) + (n > 300))", MILK["n"] > 200),
    ],
)
def test_arithmetic_is_that_of_numbers_and_keeps_its_name(term, expected):
    made = design(term)
    np.testing.assert_allclose(made.matrix[:, 1], expected)
    assert made.terms[1] == term


@pytest.mark.parametrize(
    ("factory", "formula", "followed"),
    [
        ("binomial", "cbind(area, n - area) ~ se", "'area ~ ...'.*trials='n'"),
        ("binomial", "area | trials(n) ~ se", "'area ~ ...'.*trials='n'"),
        ("binomial", "area / n ~ se", "'area ~ ...'.*trials='n'"),
        ("poisson", "area ~ se + offset(log(n))", "exposure='n'"),
    ],
)
def test_counts_as_r_writes_them_are_answered_with_arguments_that_work(factory, formula, followed):
    make, data = getattr(sae, factory), MILK.assign(place=MILK["area"])
    with pytest.raises(sae.InputError, match=followed) as refusal:
        make(formula, data, area="place")
    argument, column = re.search(r"(trials|exposure)='(\w+)'", str(refusal.value)).groups()
    assert "area_mean" in make("area ~ se", data, area="place", **{argument: column})


def test_a_combination_without_a_sample_is_named_and_the_advice_works():
    data = MILK.assign(big=np.where((MILK["n"] > 200) & (MILK["region"] != 2), "yes", "no"))
    with pytest.raises(sae.InputError, match=r"no sampled area at .2, yes.*\(1 \| region:big\)"):
        sae.fay_herriot("spending ~ C(region) * big", data, area="area", se="se")
    formula = "spending ~ C(region) + big + (1 | region:big)"
    assert "area_mean" in sae.fay_herriot(formula, data, area="area", se="se")
