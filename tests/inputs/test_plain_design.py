import numpy as np
import pandas as pd
import pytest

from sae_pymc.inputs.design_matrices import Design
from sae_pymc.inputs.formulas import parse_formula

FRAME = pd.DataFrame({"y": [1.0, 2, 4], "a": [3, 1, 2], "b c": [0.5, -1, 7], "1": [9.0, 8, 6]})


@pytest.mark.parametrize(
    "right", ["1", "a", "`b c` + a", "0 + `b c`", "a + 1 + `b c` - a", "a + `1`", "a + a:`b c`"]
)
def test_plain_columns_give_the_matrix_that_formulaic_does(right):
    design = Design(parse_formula(f"y ~ {right}", FRAME.columns), FRAME)
    np.testing.assert_array_equal(design.matrix, design.apply(FRAME, None, "data"), strict=True)
    assert len(design.terms) == design.matrix.shape[1]
