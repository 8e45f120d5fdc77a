import numpy as np
import pandas as pd
import pytest

from sae_pymc.files.totals import _WORDS, named_total, summed_total, total_names


@pytest.mark.parametrize("spell", [str, str.capitalize])
def test_every_word_for_a_total_is_found_among_other_labels(spell):
    words = [spell(word) for word in _WORDS.split("|")]
    assert "tổng số" in map(str.lower, words)
    assert [word for word in words if total_names(["Kent", 7, word, "Sumner"]) != [2]] == []


def test_an_answer_that_many_gave_and_a_grids_coordinate_are_no_totals():
    answers = np.random.default_rng(0).choice(["Nulla", "2", "3", "4", "Totale"], 200)
    assert named_total(pd.DataFrame({"trust": answers, "age": range(200)})) is None
    cells = pd.DataFrame({"sex": ["Men", "Women", "Other", "Total"] * 2, "n": [4, 5, 1, 10] * 2})
    assert named_total(cells).rows == (3, 7)
    assert summed_total(pd.DataFrame({"east": [0, 0.5, 1, 1.5] * 4})) is None
    assert summed_total(pd.DataFrame({"people": [120, 45, 300, 465]})).rows == (3,)
