"""Each kind of file that a release wrote still gives the answers that it gave then."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from safetensors.torch import load_file

from ppk_torch import load
from tests.runtime.launching import run_ranks
from tests.storage.version_2_kinds import questions
from tests.storage.version_2_kinds.questions import HERE, QUESTIONS, long_form, recorded, rows
from tests.storage.version_3 import questions as version_3

CLOSE = {"rtol": 1e-7, "atol": 1e-9}


def assert_as_recorded(found, name):
    expected = recorded(name)
    # The averages had no p-values when these were recorded.
    is_new = found.index.str.endswith(("| p_value", "| p_adjusted"))
    found = found[~is_new | found.index.isin(expected.index)]
    assert found["text"].to_dict() == expected["text"].to_dict()
    pd.testing.assert_series_equal(found["number"], expected["number"], **CLOSE)


def assert_effects_of_ranks(found, ranks):
    files = [HERE / "in_parts" / f"rank_{rank}.csv" for rank in ranks]
    expected = pd.concat(pd.read_csv(file, index_col=0) for file in files)
    assert_allclose(found[expected.columns], expected, **CLOSE)


@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.parametrize("saved_again", [False, True])
def test_each_kind_of_model_still_gives_its_answers(name, saved_again, tmp_path):
    model = load(HERE / name / "model.ppk")
    if saved_again:
        model.save(tmp_path / "model.ppk")
        model = load(tmp_path / "model.ppk")
    assert_as_recorded(long_form(QUESTIONS[name](model, rows()[1])), name)


def test_one_process_joins_the_parts_in_the_order_of_their_ranks():
    assert_effects_of_ranks(load(HERE / "in_parts" / "model.ppk").effect_table(), [0, 1])


def test_two_ranks_get_back_their_own_rows_and_the_answers_of_all(tmp_path):
    statuses, errors = run_ranks("tests.storage.parts_rank", 2, tmp_path)
    assert statuses == [0, 0], errors
    assert_as_recorded(pd.read_pickle(tmp_path / "answers_0.pickle"), "in_parts")
    for rank in (0, 1):
        assert_effects_of_ranks(pd.read_pickle(tmp_path / f"effects_{rank}.pickle"), [rank])


@pytest.mark.parametrize("name", ["gpytorch_chain", "gpytorch_tree"])
def test_a_state_dict_of_the_public_parts_still_gives_its_answers(name):
    model, partition = questions.untrained(name)
    model.load_state_dict(load_file(HERE / name / "state_dict.safetensors"))
    assert_as_recorded(long_form(questions.gpytorch_answers(model, partition)), name)


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
@pytest.mark.parametrize("name", version_3.QUESTIONS)
def test_each_kind_of_model_in_format_version_3_still_gives_its_answers(name):
    found = version_3.answers(name, load(version_3.HERE / name / "model.ppk"))
    pd.testing.assert_frame_equal(found, version_3.recorded(name), check_dtype=False, **CLOSE)
