"""Two arms' labels, and their known chances."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ppk_torch.errors import DataWarning, InputError
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.preparation import prepare
from tests.tables import clean_table

pytestmark = pytest.mark.filterwarnings("error")

X, y, t = clean_table()


@pytest.mark.parametrize("score", [0.0, 1.0, 50.0, np.nan])
def test_a_known_score_must_be_a_probability(score):
    with pytest.raises(InputError, match="row 3"):
        prepare(X, y, t, propensity_score=np.where(X.index == 3, score, 0.5), shards=ALONE)


def test_one_known_score_serves_for_every_row():
    assert_array_equal(
        prepare(X, y, t, propensity_score=0.6, shards=ALONE).known_scores, np.full(400, 0.6)
    )


def test_arms_encode_labels_scalars_and_zero_or_one():
    arms = prepare(X, y, np.where(t, "B", "A"), treated="b", shards=ALONE).treatment
    assert arms.labels == ("A", "B")
    assert arms.encode(["A", " b"], 2).tolist() == arms.encode([0, 1], 2).tolist() == [0, 1]
    assert arms.encode("B", 2).tolist() == [1, 1]
    with pytest.raises(InputError, match="'C'"):
        arms.encode("C", 2)


def test_one_is_the_control_arm_when_the_arms_are_one_and_two():
    with pytest.warns(DataWarning, match="2 was taken as treated"):
        arms = prepare(X, y, t + 1, shards=ALONE).treatment
    assert prepare(X, y, t + 1, treated=1, shards=ALONE).treatment.labels[1] == 1
    assert arms.encode([1, 2], 2).tolist() == [0, 1]
    with pytest.raises(InputError, match="knows only 2"):
        arms.encode(0, 2)


@pytest.mark.parametrize("labels", [("F", "M"), (10, 20), ("before", "after")])
def test_arms_with_no_usual_meaning_are_not_guessed(labels):
    with pytest.raises(InputError, match="treated="):
        prepare(X, y, np.where(t, *labels), shards=ALONE)
