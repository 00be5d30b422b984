"""Three processes with sorted, unequal shards, one of them empty, against one with every row."""

import json
import pickle
import re
import shutil
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from ppk_torch import load
from ppk_torch.data.ordering import shuffled
from ppk_torch.errors import ModelFileError
from ppk_torch.runtime.routes import order_of, places, places_by_code
from ppk_torch.runtime.shards import ALONE
from tests.designs import studies as designs
from tests.runtime import shard_rank, studies
from tests.runtime.launching import run_ranks


def write_folder(folder):
    data = designs.draw(set(), n_rows=300)[0]
    table = data["X"].assign(y=data["y"], t=np.where(data["treatment"], "x", None), id=range(300))
    table.loc[[5, 250], "y"], table.loc[7, "age"] = np.nan, -99
    table["band"] = pd.cut(table.index % 7, 3, labels=["low", "mid", "high"])
    table["ends"] = [f"2020-01-{1 + k % 9:02}" if k > 40 else "9999-12-31" for k in table.index]
    for (town, half), rows in table.groupby(["town", table.index // 150]):
        (folder / f"town={town}").mkdir(parents=True, exist_ok=True)
        rows.drop(columns="town").to_parquet(folder / f"town={town}/{half}.parquet", index=False)
    (folder / "_SUCCESS").touch()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    write_folder(folder / "data")
    statuses, errors = run_ranks("tests.runtime.shard_rank", 3, folder)
    assert statuses == [0, 0, 0], "\n".join(errors)
    found = [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(3)]
    return SimpleNamespace(
        folder=folder, three=[own[3] for own in found], two=[own[2] for own in found[:2]]
    )


@cache
def alone(name):
    model, own = studies.fit(name)
    return model, *studies.answers(model, own)


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, rtol=0, atol=1e-6, check_dtype=False)


def stacked(tables):
    return pd.concat([table for table in tables if len(table)], ignore_index=True)


def test_orders_quantiles_and_totals_are_those_of_the_whole_table(run):
    by_row, common = shard_rank.operations(ALONE, slice(None))
    np.testing.assert_array_equal(
        by_row["places"].argsort(), shard_rank.TIED.argsort(kind="stable")
    )
    for name, expected in by_row.items():
        found = np.concatenate([own["operations"][0][name] for own in run.three])
        np.testing.assert_allclose(found, expected, atol=1e-10, err_msg=name)
    for own in run.three:
        for name, expected in common.items():
            np.testing.assert_allclose(
                own["operations"][1][name], expected, atol=1e-12, err_msg=name
            )


@pytest.mark.parametrize("levels", [2, 300, 10**9])
def test_the_fast_orders_are_those_of_lexsort(levels):
    keys = np.random.default_rng(0).integers([[3], [levels]], size=(2, 1000))
    for given in (keys, keys[1:], keys[1:] / 7):
        np.testing.assert_array_equal(order_of(*given), np.lexsort(given))
    np.testing.assert_array_equal(places_by_code(ALONE, keys[0]), places(ALONE, keys[0]))


def test_a_shuffle_too_long_to_list_is_a_permutation_that_can_be_undone():
    numbers = np.arange(total := 2**20 + 6)
    assert (np.sort(shuffled(numbers, total)) == numbers).all()
    far = np.array([0, 5, 10**10 - 1])
    assert (shuffled(shuffled(far, 10**10), 10**10, undo=True) == far).all()


def test_a_sharded_trial_with_two_outcomes_gives_one_processs_answers(run):
    for key, expected in studies.trial_answers().items():
        for own in run.three:
            if isinstance(expected, str):
                assert own["trial"][key] == expected
            else:
                assert_same(own["trial"][key], expected)


@pytest.mark.parametrize("name", studies.STUDIES)
def test_shards_give_one_processs_answers_with_each_row_back_in_its_place(name, run):
    _, by_row, common = alone(name)
    for key, expected in by_row.items():
        assert_same(stacked(own[name][0][key] for own in run.three), stacked([expected]))
    for own in run.three:
        for key, expected in common.items():
            assert_same(own[name][1][key], expected)


def test_an_instrument_and_censored_times_are_one_processs_and_a_panel_is_refused(run):
    expected = {key: own for key, own in studies.kind_answers().items() if key[0] != "panel"}
    for found in (own["kinds"] for own in run.three):
        assert "unit= cannot be combined with distributed='shards'" in found["panel"]
        for key, answer in expected.items():
            if isinstance(answer, str):
                assert found[key] == answer
            else:
                assert_same(found[key], answer)


def test_the_studies_reach_a_map_and_fewer_regions_than_ranks():
    assert alone("map")[0].fit_.has_map
    assert alone("tuned map")[0].fit_.has_map
    assert alone("treated by place")[0].fit_.input_map.local
    assert alone("tied")[0].fit_.n_regions == 1


def test_each_rank_holds_a_third_of_the_model_whatever_it_was_given(run):
    for n_rows, n_boundaries in (own["held"] for own in run.three):
        assert abs(n_rows - 1500) < 100
        assert n_boundaries <= 21


def test_checks_and_decisions_are_one_processs_where_the_sample_is_every_row(run):
    for key, expected in studies.checks(*studies.fit("households")).items():
        for own in run.three:
            assert_same(own["checks"][key], expected)


def test_a_summary_from_a_sample_says_so_and_still_averages_every_row(run):
    for n_sampled, average, summary in (own["sampled"] for own in run.three):
        assert n_sampled == 200
        assert_same(average, alone("gaussian")[2]["average"])
        assert "360 rows" in summary
        assert "sample of 200 rows" in " ".join(summary.split())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("gap", "InputError: (Rank 2 failed. )?The outcome is infinite"),
        ("columns", "rank 1 and rank 2 differ in the columns 'town'"),
        ("options", "different options: n_regions"),
        ("weights", "different options: sample_weight"),
        ("leak", "'spend' is the outcome itself"),
        ("order", "is in (overlap.*average_effect|average_effect.*overlap)"),
        ("query", "needs 1 column that the data lack: 'town'"),
        ("joint", "effect_distribution needs the whole model"),
        ("save", "ZeroDivisionError"),
    ],
)
def test_a_mistake_on_any_rank_stops_them_all_with_its_cause(mistake, message, run):
    for own in run.three:
        assert re.search(message, own[mistake])


def test_a_failed_save_leaves_the_earlier_model_whole_and_each_rank_gets_its_rows_back(run):
    assert len(list((run.folder / "gaussian.ppk.parts").iterdir())) == 3
    for own in run.three:
        assert_same(own["reloaded"], own["gaussian"][0]["training"])


@pytest.mark.parametrize("name", studies.RELOADED)
def test_a_model_saved_on_three_ranks_loads_on_two(name, run):
    assert_same(pd.concat(own[name] for own in run.two), alone(name)[1]["training"])


@pytest.mark.parametrize("name", ["everything", "dose", "map", "messy", "paper"])
def test_a_model_saved_in_parts_loads_whole_in_one_process(name, run):
    loaded, (model, by_row, common) = load(run.folder / f"{name}.ppk"), alone(name)
    assert_same(loaded.average_effect(), common["average"])
    assert_same(pd.DataFrame(loaded.doubly_robust_scores()), by_row["scores"])
    assert_same(loaded.hyperparameters_, model.hyperparameters_)
    assert_same(loaded.pseudo_inputs_[-1], model.pseudo_inputs_[-1])


def test_a_missing_or_swapped_part_is_named(run, tmp_path):
    shutil.copy(run.folder / "binary.ppk", tmp_path)
    folder = shutil.copytree(run.folder / "binary.ppk.parts", tmp_path / "binary.ppk.parts")
    first, second, _ = sorted(folder.iterdir())
    with pytest.raises(ModelFileError, match="one part of a model"):
        load(first)
    for spoil in (lambda: shutil.copy(first, second), second.unlink):
        spoil()
        with pytest.raises(ModelFileError, match=f"{second.name}.*Copy that folder"):
            load(tmp_path / "binary.ppk")


def test_the_command_gives_the_same_from_a_folder_on_three_ranks_as_on_one(run, monkeypatch):
    monkeypatch.chdir(run.folder)
    status, out = shard_rank.run(f"{shard_rank.FIT} --effects one --json")
    assert [status, *(own["ppk fit"][0] for own in run.three)] == [0] * 4
    assert [bool(own["ppk fit"][1]) for own in run.three] == [True, False, False]
    one, three = json.loads(out), json.loads(run.three[0]["ppk fit"][1])
    assert (three["n_rows"], len(three["left_out"]), three["control"]) == (300, 0, "(blank)")
    assert sum(arm["n_missing"] for arm in three["missing_outcomes"]) == 2
    for key in ("left_out", "missing_outcomes", "n_treated", "columns"):
        assert three[key] == one[key]
    assert three["average_effect"]["all"] == pytest.approx(one["average_effect"]["all"])
    assert_same(pd.DataFrame(three["groups"]), pd.DataFrame(one["groups"]))
    assert len(list((run.folder / "out").iterdir())) == 3
    assert_same(pd.read_parquet("out"), pd.read_parquet("one"))
    page = (run.folder / "r.html").read_text(encoding="utf-8")
    assert "Qini area" in page
    assert "Not checked" not in page


def test_two_ranks_predict_a_folder_from_the_parts_of_three(run):
    assert [own["ppk predict"][0] for own in run.two] == [0, 0]
    found = stacked(map(pd.read_csv, sorted((run.folder / "new.csv").iterdir())))
    columns = ["id", "effect", "std_error"]
    assert_same(found[columns], pd.read_parquet(run.folder / "out")[columns])
