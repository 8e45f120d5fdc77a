"""Every term in every model: it is fitted as defined, or refused, as the manual's table says."""

import re
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, special

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from sae_pymc.inputs.random_terms import SYNTAX, split_terms
from sae_pymc.numerics.latent.field import Field
from sae_pymc.numerics.latent.predictor import Effect
from tests import ROOT, dense_terms
from tests.agreement import assert_fits_agree

# The manual's spelling, and the same term in these tables.
TERMS = {
    "(1 | g)": "(1 | state)",
    "(0 + x | g)": "(0 + x | state)",
    "by_size(g)": "by_size(area)",
    "s(x)": "s(x)",
    "horseshoe(a + b + ...)": "horseshoe(x + size + district)",
    "correlated(k, by=g)": "correlated(state, by=district:year)",
    "bym2(g)": "bym2(area)",
    "sar(g)": "sar(area)",
    "bym2(g:h)": "bym2(state:district)",
    "bym2(g, by=t)": "bym2(area, by=year)",
    "sar(g, by=t)": "sar(area, by=year)",
    "rw1(t)": "rw1(year)",
    "rw2(t)": "rw2(year)",
    "ar1(t)": "ar1(year)",
    "rw1(t, by=g)": "rw1(year, by=state)",
    "rw2(t, by=g)": "rw2(year, by=state)",
    "ar1(t, by=g)": "ar1(year, by=area)",
}
TAKE_TERMS = [
    "fay_herriot",
    "robust_fay_herriot",
    "mixed_model",
    "binomial",
    "poisson",
    "multinomial",
    "poverty_map",
]
NORMAL_AND_COUNTS = ["fay_herriot", "binomial"]
TAKE_NONE = ["nested_error", "measurement_error"]
AREAS = pd.DataFrame(
    {"area": list("abcdefgh"), "state": list("NNNNSSSS"), "district": [1, 2, 3, 4] * 2}
)
DOMAIN = ["area", "year"]


def tables():
    """The domains, their units, and a sample that misses an area."""
    rng = np.random.default_rng(0)
    domains = AREAS.merge(pd.DataFrame({"year": range(2001, 2006)}), how="cross")
    domains["x"] = rng.normal(size=len(domains))
    domains["mean"] = np.sin(2 * domains["x"]) / 2 + rng.normal(0, 0.3, len(domains))
    domains["size"] = 20 + 5 * (domains.index // 10)
    units = domains.loc[domains.index.repeat(domains["size"])].reset_index(drop=True)
    units["y"] = rng.normal(units["mean"], 0.5)
    units["yes"] = rng.binomial(1, special.expit(units["mean"]))
    units["kind"] = units["yes"] * (1 + units.index % 2)
    sample = units[units["area"] != "d"].groupby(DOMAIN).head(6)
    domains["n"] = np.where(domains["area"] == "d", 0, 15)
    domains["count"] = rng.poisson(domains["n"] * np.exp(domains["mean"]))
    domains["y"] = np.where(domains["n"] > 0, rng.normal(domains["mean"], 0.3), np.nan)
    return domains.assign(se=0.3), units, sample


def model(factory, terms, **more):
    domains, units, sample = tables()
    if "state:district" in terms:
        places = AREAS.set_index("area").apply(tuple, axis=1)
        more["neighbours"] = [(places[a], places[b]) for a, b in dense_terms.PAIRS.to_numpy()]
    elif re.search("bym2|sar", terms):
        more["neighbours"] = dense_terms.PAIRS
    if factory in TAKE_NONE:
        more.pop("neighbours", None)
    response, options = "y", {"data": sample, "population": units}
    if factory.endswith("fay_herriot"):
        options = {"data": domains, "se": "se", "size": "size"}
    elif factory == "poisson":
        response, options = "count", {"data": domains, "exposure": "n", "size": "size"}
    elif factory == "binomial":
        response = "yes"
    elif factory == "multinomial":
        response = "kind"
    elif factory == "poverty_map":
        options |= {"indicators": ["mean"], "transform": None}
    return getattr(sae, factory)(f"{response} ~ {terms}", area=DOMAIN, **options, **more)


def covariance_in(fit, name):
    """That of a term among the observations of a fit, for parameters of 0.5."""
    likelihood = getattr(fit._record.likelihood, "steps", [fit._record.likelihood])[0]
    saved = likelihood.further if likelihood.kind.startswith("poverty") else likelihood.effects
    effects = map(Effect.from_dict, saved)
    field = Field([each for each in effects if each.name == name])
    values = np.full((1, field.width), 0.5)
    precision = sum(map(np.multiply, field.multipliers(values)[0], field.penalties))
    basis = linalg.null_space(field.constraints.toarray())
    matrix = (field.matrix @ basis)[likelihood.cell if "count" in likelihood.kind else slice(None)]
    return matrix @ np.linalg.solve(basis.T @ precision @ basis, matrix.T)


@pytest.mark.parametrize("factory", TAKE_TERMS)
@pytest.mark.parametrize("text", TERMS.values())
def test_a_term_is_fitted_with_the_covariance_of_its_definition(text, factory):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.FitWarning)  # the chains are short
        built = model(factory, f"x + {text}")
        fit = sae.fit(built, draws=10, chains=2, seed=1)
    table, term = fit.estimates(), origin_of(built).specification.random_terms.each[0]
    assert len(table) == 40 * (3 if factory == "multinomial" else 1)
    assert (table["sd"] > 0).all()
    assert set(term.parameters) - {"horseshoe_local_scale"} <= {
        re.sub(r".*::|\[.*", "", x) for x in fit.summary().index
    }
    assert np.isfinite(fit.log_likelihood()).all()

    domains, call = tables()[0], split_terms(f"y ~ {text.replace('state:district', 'area')}")[1][0]
    expected = dense_terms.covariance(call, domains, domains["n"] > 0, 0.5, 0.5)
    rows = np.ix_(*[fit._record.likelihood.area] * 2)
    np.testing.assert_allclose(covariance_in(fit, term.name), expected[rows], atol=1e-8)


@pytest.mark.parametrize("factory", TAKE_NONE)
@pytest.mark.parametrize("text", TERMS.values())
def test_a_papers_own_model_points_to_one_that_takes_the_term(text, factory):
    with pytest.raises(sae.InputError, match=r"sae\.(mixed_model|fay_herriot)"):
        model(factory, f"x + {text}")


def test_the_manual_has_the_same_table():
    page = (ROOT / "docs" / "terms.md").read_text(encoding="utf-8")
    lines = page.split("## Which model takes which")[1].split("\n## ")[0].splitlines()
    header, _, *rows = (re.split(r"(?<!\\)\|", line)[1:-1] for line in lines if line[:1] == "|")
    found = {
        (row[0].strip(" `").replace("\\", ""), factory): cell.strip()
        for row in rows
        for column, cell in zip(header[1:], row[1:], strict=True)
        for factory in re.findall(r"`(\w+)`", column)
    }
    answers = dict.fromkeys(TAKE_TERMS, "yes") | dict.fromkeys(TAKE_NONE, "no")
    assert found == {(term, factory): answers[factory] for term in TERMS for factory in answers}
    assert set(SYNTAX) <= {term.split("(")[0] for term in TERMS}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sae_pymc.FitWarning")
@pytest.mark.parametrize(
    "factory",
    [
        name if name in NORMAL_AND_COUNTS else pytest.param(name, marks=pytest.mark.exhaustive)
        for name in TAKE_TERMS
    ],
)
def test_nuts_agrees_on_a_curve_and_on_copies(factory):
    """The priors keep the variances from zero, where NUTS would be no judge."""
    terms = (
        "s(x) + bym2(state:district, by=year) + rw2(year, by=state) + (1 | area) "
        "+ rw1(year, by=area, name='drift') + by_size(area)"
    )
    names = origin_of(model(factory, terms)).specification.random_terms.default_priors
    prior = {name: pm.Gamma.dist(4, 100) for name in names if name.endswith("variance")}
    built = model(factory, terms, prior=prior)
    assert_fits_agree(sae.fit(built, seed=1), sae.fit(built, method="nuts", seed=2))


@pytest.mark.parametrize("factory", NORMAL_AND_COUNTS)
def test_walks_that_leave_their_groups_no_level_warn_and_the_advice_works(factory):
    def said(terms):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            sae.fit(model(factory, terms), draws=10, chains=2, seed=1)
        return [str(each.message) for each in seen if "sums to zero" in str(each.message)]

    (message,) = said("rw1(year, by=area)")
    assert not said(f"rw1(year, by=area) + {re.search('Add (.*).$', message)[1]}")
