"""The mixed model with terms over space and time, against dense matrices over all units."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import sae_pymc as sae
from sae_pymc.hierarchy.specification import origin_of
from tests import dense_terms
from tests.agreement import MOST_ERRORS
from tests.dense_terms import PAIRS

AREA = ["area", "year"]
SPACE_TIME = "bym2(area) + rw2(year) + ar1(year, by=area) + (1 | area:village)"


def population():
    """Four units in each domain of the panel. One domain is sampled in full."""
    rng, domains = np.random.default_rng(3), dense_terms.panel()
    units = domains.loc[domains.index.repeat(4)].reset_index(drop=True)
    units["sampled"] = units["y"].notna() & (rng.random(len(units)) < 0.6)
    first = units["y"].first_valid_index()
    units.loc[first : first + 3, "sampled"] = True
    units["x"] += rng.normal(size=len(units))
    units["psi"] = rng.uniform(0.5, 2, len(units))
    units["village"] = rng.integers(3, size=len(units))
    units["y"] += rng.normal(size=len(units))
    units["region"] = np.where(units["area"] < "e", "north", "south")
    return units


def model(terms=SPACE_TIME, area=AREA, **options):
    units = population()
    return sae.mixed_model(
        f"y ~ x + {terms}", units[units["sampled"]], area=area, population=units.drop(columns="y"),
        relative_variance="psi", neighbours=PAIRS if "bym2" in terms else None, **options,
    )  # fmt: skip


def covariance(specification, units, named):
    parts, sampled = specification.data.terms.each, units["sampled"].to_numpy()
    effects = dense_terms.total_covariance(parts, named, units, sampled)
    return effects + np.diag(named["unit_variance"] * units["psi"])


def averaging(codes):
    rows = np.eye(codes.max() + 1)[codes].T
    return rows / rows.sum(1, keepdims=True)


@pytest.mark.parametrize("benchmark", [None, "figures", "sample"])
def test_the_posterior_given_the_parameters_is_that_of_dense_matrices(benchmark):
    units = population()
    sampled, figures = units["sampled"].to_numpy(), {"north": 3.1, "south": 2.8}
    given = {"figures": figures, "sample": "sample"}.get(benchmark)
    built = model(benchmark=benchmark and sae.Benchmark(given, by="region"))
    specification = origin_of(built).specification
    posterior = specification.posterior
    names = posterior.parameters.names
    design = np.column_stack([np.ones(len(units)), units["x"], units["year"] - 2007])
    domain = averaging(pd.MultiIndex.from_frame(units[AREA]).factorize()[0])
    region = averaging((units["region"] == "south").to_numpy(int))
    rows, observed = np.eye(len(units))[sampled], units["y"][sampled].to_numpy()

    def dense(values):
        joint = covariance(specification, units, dict(zip(names, values, strict=True)))
        if benchmark is None:
            return dense_terms.condition(design, joint, rows, observed, 0)
        if benchmark == "figures":
            both = np.vstack([rows, region]), np.append(observed, list(figures.values()))
            return dense_terms.condition(design, joint, *both, 0)
        # The model is conditioned on φ = 0 given the effects, which leaves their prior alone.
        in_sample = region * sampled / (region @ sampled)[:, None]
        contrast, noise = region - in_sample, np.diag(values[-1] * units["psi"])
        gain = noise @ contrast.T @ np.linalg.inv(contrast @ noise @ contrast.T)
        project = np.eye(len(units)) - gain @ contrast
        return dense_terms.condition(
            project @ design, project @ joint @ project.T, rows, observed, 0
        )

    values = np.random.default_rng(0).uniform(0.1, 0.9, (3, len(names)))
    found = specification.gaussian_field.log_evidence(values[:, :-1], values[:, -1])
    np.testing.assert_allclose(np.diff(found), np.diff([dense(v)[0] for v in values]), atol=1e-7)

    _, mean, joint = dense(values[0])
    mean, joint = domain @ mean, domain @ joint @ domain.T
    points = posterior.parameters.points(values[:1])
    moments = posterior.moments(points)
    np.testing.assert_allclose(moments.mean[0], mean, atol=1e-9)
    np.testing.assert_allclose(moments.variance[0], np.diag(joint), atol=1e-9)
    count = 8000
    draws = posterior.complete(points.repeat(count, 0), np.random.default_rng(1))["area_mean"]
    variances, axes = linalg.eigh(joint)
    varies = variances > 1e-9
    np.testing.assert_allclose((draws - mean) @ axes[:, ~varies], 0, atol=1e-6)
    white = (draws - mean) @ axes[:, varies] / np.sqrt(variances[varies])
    assert np.abs(white.mean(0)).max() < MOST_ERRORS / np.sqrt(count)
    assert np.abs(white.var(0) - 1).max() < MOST_ERRORS * np.sqrt(2 / count)


@pytest.mark.parametrize("figures", [None, {"north": 3.1, "south": 2.8}])
@pytest.mark.parametrize("terms", [SPACE_TIME, "I(year - 2007) + (1 | area) + (1 | year)"])
def test_leaving_out_a_unit_a_domain_or_a_year_agrees_with_dense_matrices(terms, figures):
    built = model(terms, benchmark=figures and sae.Benchmark(figures, by="region"))
    units, specification = population(), origin_of(built).specification
    sampled = units["sampled"].to_numpy()
    names = specification.posterior.parameters.names
    named = dict(zip(names, np.linspace(0.2, 0.9, len(names)), strict=True))
    coefficients = np.array([3, 0.5, 0.02])
    posterior = {name: np.array([value]) for name, value in named.items()}
    posterior["coefficients"] = coefficients[None]
    likelihood = specification.saved_likelihood(posterior)
    seen, rows = units[sampled], np.eye(len(units))[sampled]
    if figures:
        rows = np.vstack([rows, averaging((units["region"] == "south").to_numpy(int))])
    joint = rows @ covariance(specification, units, named) @ rows.T
    residual = np.append(seen["y"], list((figures or {}).values()))
    residual -= rows @ (3 + 0.5 * units["x"] + 0.02 * (units["year"] - 2007))

    def expected(group):
        members = [np.flatnonzero(group == each) for each in np.unique(group)]
        return dense_terms.left_out(residual, joint, members)

    each = likelihood.log_density(likelihood.prepared(posterior), slice(None))
    np.testing.assert_allclose(each[0], expected(np.arange(len(seen))))
    np.testing.assert_allclose(likelihood.area_log_density(posterior)[0], expected(likelihood.area))
    year = pd.factorize(seen["year"])[0]
    np.testing.assert_allclose(likelihood.group_log_density(posterior, year)[0], expected(year))


def test_several_columns_name_a_domain_in_the_model_with_independent_terms():
    several = sae.fit(model("(1 | area) + (1 | area:year)"), seed=1)
    assert {"area_variance", "domain_variance"} <= set(several.summary().index)
    units = population()
    units["cell"] = units["area"] + units["year"].astype(str)
    units = units.rename(columns={"area": "place"})
    joined = sae.mixed_model(
        "y ~ x + (1 | place) + (1 | cell)", units[units["sampled"]], area="cell", population=units,
        relative_variance="psi",
    )  # fmt: skip
    expected = sae.fit(joined, seed=1).estimates()[["estimate", "sd"]]
    assert several.estimates().index.names == AREA
    np.testing.assert_allclose(several.estimates()[["estimate", "sd"]], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance_ratios": 1.0}, "only where all terms are independent"),
        ({"prior": sae.GammaPrior(1, 1)}, "not a GammaPrior"),
    ],
)
def test_what_belongs_to_independent_terms_is_refused(options, message):
    with pytest.raises(sae.InputError, match=message):
        model("ar1(year)", **options)
