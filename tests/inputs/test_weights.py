import numpy as np
import pandas as pd
import pytest

import sae_pymc as sae
from sae_pymc.inputs.weights import survey_weights, weighted_means


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, -1, 2], "negative in row 2"),
        ([1, 2, np.nan], "missing in row 3"),
        ([np.inf, 2, 1], "infinite in row 1"),
        ([0, 0, 0], "zero in every row"),
        (["1", "x", "2"], "must hold numbers"),
    ],
)
def test_bad_weights_are_refused_by_row(values, message):
    with pytest.raises(sae.InputError, match=message):
        survey_weights(pd.DataFrame({"w": values}), "w")


def test_a_weight_of_zero_leaves_its_row_out_with_a_note():
    frame, weights = survey_weights(pd.DataFrame({"w": [0.3, 0, 0.3], "y": [1, None, 2]}), "w")
    assert frame["y"].tolist() == [1, 2]
    assert weights.equal
    notes = weights.notes(np.ones((2, 1)), np.array([1.0, 2]), np.zeros(2, int), "mean")
    assert "unweighted fit" in notes[0]
    assert "row 2" in notes[1]


def test_direct_estimates_are_those_of_direct():
    rng = np.random.default_rng(0)
    area = np.repeat([0, 1, 2], [5, 9, 30])
    frame = pd.DataFrame({"a": area, "y": rng.normal(size=44), "w": 1e6 * rng.gamma(2, size=44)})
    weights = survey_weights(frame, "w")[1]
    mean, se = weighted_means(frame["y"].to_numpy(), weights.values, area, 4)
    for position, rows in frame.groupby("a"):
        expected = sae.direct(rows, y="y", area="a", weights="w").iloc[0]
        assert [mean[position], se[position]] == pytest.approx(
            [expected.direct, expected.direct_se]
        )
        kish = rows["w"].sum() ** 2 / (rows["w"] ** 2).sum()
        assert weights.effective_size(area, 4)[position] == pytest.approx(kish)
    assert np.isnan([mean[3], se[3]]).all()
