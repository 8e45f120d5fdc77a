"""Each term's precision and its lines of PyMC, against the dense covariance of its definition."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

from sae_pymc.hierarchy.effects.term import Rows
from sae_pymc.hierarchy.effects.terms import Terms
from sae_pymc.inputs.domains import factorize_domains
from sae_pymc.inputs.random_terms import split_terms
from sae_pymc.numerics.latent.field import Field
from tests import dense_terms

TERMS = {
    "(1 | area)": [],
    "(0 + x | year)": [],
    "bym2(area)": [0.7],
    "sar(area)": [-0.6],
    "rw1(year)": [],
    "rw2(year)": [],
    "ar1(year)": [0.8],
    "ar1(year, by=area)": [-0.5],
    "rw1(year, by=area)": [],
    "rw2(year, by=area)": [0.6],
    "bym2(area, by=year)": [0.3],
    "bym2(area, by=era)": [0.3],
    "sar(area, by=era)": [0.5],
    "by_size(area)": [],
    "by_size(area:year)": [],
    "correlated(era, by=area)": [1.7, -0.6],
    "s(x)": [],
    "s(year, k=4)": [],
}


def laid_out(text):
    frame, area = dense_terms.panel(), ["area", "year"]
    frame["era"] = np.where(frame["year"] < 2010, "early", "late")  # both have every area
    observed = frame["y"].notna().to_numpy()
    frame["size"] = size = 10.0 + frame.index.to_numpy() ** 2
    domains = factorize_domains(frame, area)
    rows = Rows(frame, area, *domains, observed, dense_terms.PAIRS, domain_size=size)
    return rows, Terms.construct(split_terms(f"y ~ {text}")[1], rows.with_data(), rows, 1.0)


@pytest.mark.parametrize("text", TERMS)
def test_the_precision_gives_the_covariance_of_the_definition(text):
    rows, terms = laid_out(text)
    field = Field(terms.effects(rows))
    values = np.array([[1.7, *TERMS[text]], [0.4, *[0.4] * len(TERMS[text])]])
    basis = linalg.null_space(field.constraints.toarray())
    determinants = []
    for point, multipliers in zip(values, field.multipliers(values), strict=True):
        precision = sum(
            m * penalty for m, penalty in zip(multipliers, field.penalties, strict=True)
        )
        precision, matrix = basis.T @ precision @ basis, field.matrix @ basis
        expected = dense_terms.covariance(
            terms.each[0].call, rows.frame, rows.observed, *point[-2:]
        )
        found = matrix @ np.linalg.solve(precision, matrix.T)
        np.testing.assert_allclose(found, expected, atol=1e-9)
        determinants.append(np.linalg.slogdet(precision)[1])
    assert np.diff(field.log_determinant(values)) == pytest.approx(np.diff(determinants))


@pytest.mark.slow
@pytest.mark.parametrize("text", list(TERMS)[2:])
def test_the_pymc_lines_have_that_density_and_draw_from_it(text):
    rows, terms = laid_out(text)
    term, values = terms.each[0], np.array([1.7, *TERMS[text]])
    with pm.Model(coords={"area": range(len(rows.frame))}) as model:
        model.add_coord(f"{term.name}_level", term.labels)
        own = [*values[:-1], values[-1:]] if "correlated" in text else values
        effect = term.build(*map(pt.constant, own))
    expected = dense_terms.covariance(term.call, rows.frame, rows.observed, *values[-2:])
    mode = "FAST_COMPILE"
    draws = pm.draw(effect, 1000, random_seed=1, mode=mode) @ term.matrix(rows).T
    sd = np.sqrt(np.diag(expected))
    assert np.abs((np.cov(draws.T) - expected) / np.outer(sd, sd)).max() < 6 / np.sqrt(1000)

    # In the sampler's coordinates the density is normal, and normalised. Its mode gives the
    # constant, and its curvature the covariance.
    start = model.initial_point()
    ends = np.cumsum([value.size for value in start.values()])
    log_density = model.compile_logp(mode=mode)
    (carried,) = model.replace_rvs_by_values([effect])
    effect_at = model.compile_fn(carried, inputs=model.value_vars, mode=mode)

    def at(function, flat):
        return function(dict(zip(start, np.split(flat, ends[:-1]), strict=True)))

    axes = np.eye(ends[-1])
    top, own = at(log_density, 0 * axes[0]), np.array([at(log_density, axis) for axis in axes])
    pairs = np.array([[at(log_density, a + b) for a in axes] for b in axes])
    covariance = np.linalg.inv(own[:, None] + own - pairs - top)
    assert top == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(0 * axes[0]))
    matrix = term.matrix(rows) @ np.array([at(effect_at, axis) for axis in axes]).T
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, expected, atol=1e-7)
