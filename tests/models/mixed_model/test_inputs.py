"""What `mixed_model` reads in a formula and its tables, and what it refuses."""

import numpy as np
import pymc as pm
import pytest

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.inputs.random_terms import split_formula
from tests.models.mixed_model.dense import small_population

UNITS = small_population()
SAMPLE, POPULATION = UNITS[UNITS["sampled"]], UNITS.drop(columns="y")


def build(formula="y ~ x + (1 | area/cluster)", data=SAMPLE, population=POPULATION, **arguments):
    return sae.mixed_model(formula, data, area="area", population=population, **arguments)


def notes(model):
    return " ".join(origin_of(model).specification.describe().notes)


@pytest.mark.parametrize(
    ("formula", "fixed", "terms"),
    [
        ("y ~ (1|g)", "y ~ 1", "(1 | g)"),
        ("y ~ (1|g/h/k) + log(x + 1)", "y ~ log(x + 1)", "(1 | g) (1 | g:h) (1 | g:h:k)"),
        ("y ~ 0 + x + (x - 1 | g)", "y ~ 0 + x", "(0 + x | g)"),
        ("y ~ (a + b):c + (1 + x || g)", "y ~ (a + b):c", "(1 | g) (0 + x | g)"),
        ("y ~ `a|b` + (0 + `c + d` | `e:f`)", "y ~ `a|b`", "(0 + c + d | e:f)"),
    ],
)
def test_random_terms_are_split_from_the_fixed_ones(formula, fixed, terms):
    found = split_formula(formula)
    assert (found[0], " ".join(map(str, found[1]))) == (fixed, terms)


@pytest.mark.parametrize(
    "formula", ["y ~ x + (1|area) - 1", "y ~ -1 + x + (1|area)", "y ~ 0 + x + (1|area)"]
)
def test_the_intercept_can_be_removed_anywhere(formula):
    assert build(formula).coords["term"] == ("x",)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "no random term"),
        ("y ~ x + 1 | area", "Cannot read"),
        ("y ~ x * (1 | area)", "Cannot read"),
        ("y ~ (x | area)", r"correlated.*\(1 \| area\) \+ \(0 \+ x \| area\)"),
        ("y ~ (0 | area)", "neither an intercept nor a slope"),
        ("y ~ (0 + log(x) | area)", "not a column's name"),
        ("y ~ (1 | area:cluster) + (1 | cluster:area)", "twice"),
        ("y ~ (1 | clutser)", "Did you mean 'cluster'"),
        ("y ~ (0 + age | area)", "must hold numbers"),
        ("y ~ (0 + y | area)", "cannot be the response"),
        ("y ~ C(age) + (1 | age)", r"says nothing about the variance of \(1 \| age\)"),
    ],
)
def test_a_bad_formula_is_refused(formula, message):
    with pytest.raises(sae.InputError, match=message):
        build(formula)


CLUSTERS = POPULATION.groupby(["area", "cluster"])["x"].mean().reset_index()
CLUSTER_MEANS = SAMPLE.groupby(["area", "cluster"])["y"].transform("mean")
ONE_EACH = SAMPLE.drop_duplicates(["area", "cluster"])
FIRST = (POPULATION["area"] == "d") & (POPULATION["cluster"] == 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"formula": "y ~ (0 + x | cluster)", "population": POPULATION.drop(columns="cluster")},
            "population has no column 'cluster'",
        ),
        ({"population": POPULATION[~FIRST]}, "population lacks: cluster '0' in 'd'"),
        ({"data": SAMPLE.assign(cluster=SAMPLE["cluster"] + 90)}, "'90'"),
        ({"data": SAMPLE.assign(cluster=np.nan)}, "has no label"),
        (
            {"population": CLUSTERS.assign(n=np.where(CLUSTERS.index == 0, 1, 50)), "size": "n"},
            "smaller than its sample in area:cluster 'a:0'",
        ),
        ({"data": SAMPLE.assign(psi=0.0), "relative_variance": "psi"}, "not positive"),
        (
            {"population": POPULATION.assign(psi=1 - 2 * FIRST), "relative_variance": "psi"},
            "population is not positive in area 'd'",
        ),
        ({"population": POPULATION.assign(psi=0.01), "relative_variance": "psi"}, "no variance"),
        ({"data": SAMPLE.assign(y=3 + 2 * SAMPLE["x"])}, "fit the .* units exactly"),
        ({"data": SAMPLE.assign(y=CLUSTER_MEANS)}, r"\(1 \| area:cluster\) explain the response"),
        ({"data": ONE_EACH[:4]}, "more than 4 sampled units"),
        ({"data": SAMPLE.assign(x=0), "formula": "y ~ (0 + x | area)"}, "zero for every"),
        ({"variance_ratios": 0.5}, "a number for each of 'area_variance', 'area_cluster_variance'"),
        ({"variance_ratios": [1, 0]}, "leave the term out"),
        ({"variance_ratios": [1, 1e20]}, "too extreme"),
        ({"variance_ratios": {"area_varaince": 1}}, "Did you mean 'area_variance'"),
        ({"variance_ratios": [1, 1], "prior": {"area_variance": pm.HalfNormal.dist()}}, "no prior"),
        (
            {
                "prior": {
                    "area_variance": pm.HalfNormal.dist(),
                    "intraclass_correlation": pm.Beta.dist(1, 1),
                }
            },
            "not to both",
        ),
        ({"prior": sae.GammaPrior([1, 1], 0)}, "one for each"),
        ({"prior": sae.GammaPrior(0, 0)}, "improper at zero"),
        ({"prior": sae.GammaPrior(1, [0, -5, 0])}, "degrees of freedom"),
        ({"prior": sae.GammaPrior([0, 1, 1], 0), "data": ONE_EACH}, "'unit_variance' is improper"),
    ],
)
def test_bad_input_is_refused_before_sampling(arguments, message):
    with pytest.raises(sae.InputError, match=message):
        build(**arguments)


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_crossed_terms_that_together_leave_no_error_are_refused(method):
    codes = [SAMPLE.groupby(name).ngroup() for name in ("area", "age")]
    model = build("y ~ (1 | area) + (1 | age)", SAMPLE.assign(y=codes[0] ** 2 + np.sqrt(codes[1])))
    with pytest.raises(sae.InputError, match="improper"):
        sae.fit(model, method=method, seed=1)


def test_notes_say_how_the_terms_were_understood():
    assert not notes(build())
    assert "(1 | cluster), a label that occurs in several areas" in notes(
        build("y ~ (1 | cluster)")
    )
    assert "No level of (1 | area:cluster) has two" in notes(build(data=ONE_EACH))
    assert "group the sample in the same way" in notes(build(data=SAMPLE[SAMPLE["cluster"] == 0]))


def test_unsampled_clusters_of_an_area_share_one_effect():
    levels = build().coords["area_cluster_level"]
    assert [level for level in levels if "d" in level.split(":")[0].split()] == [
        "d:0",
        "d:1",
        "unsampled in d",
    ]


def test_names_of_columns_cannot_collide_with_the_models_own():
    names = {"area": "county", "cluster": "unit", "age": "area"}
    model = sae.mixed_model(
        "y ~ (1 | county) + (1 | unit) + (1 | area)", SAMPLE.rename(columns=names), area="county",
        population=POPULATION.rename(columns=names),
    )  # fmt: skip
    variances = {name for name in model.named_vars if name.endswith("_variance")}
    assert variances == {
        "unit_variance",
        "area_variance",
        "unit_group_variance",
        "area_group_variance",
    }
