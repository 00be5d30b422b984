"""Stray spellings of a label, and dates that only fill a cell."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ppk_torch.data.covariates import Category
from ppk_torch.data.learning import learn
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.labels import label_codes, read_labels

TOWNS = ["Lyon", "Köln", "Le Mans"] * 20


def learned(values):
    return learn(pd.Series(values, name="x"), False, ALONE)


def encoded(covariate, values):
    column = pd.Series(values, name="x")
    return covariate.encode(column, covariate.read(column))


@pytest.mark.parametrize("stray", ["Lyon.", "Ｌｙｏｎ", "lyon ,", '"Lyon"', "ＬＹＯＮ。"])
def test_a_stray_spelling_is_read_as_its_label_and_named(stray):
    found = learned([stray, *TOWNS])
    assert found.covariate.labels == ("Köln", "Le Mans", "Lyon")
    assert repr(stray) in found.notes[0]
    new = encoded(learned(TOWNS).covariate, [stray])
    assert (new.values[0], new.warnings) == ("Lyon", ())


@pytest.mark.parametrize("slip", ["Lyno", "Lyons", "Koln", "Le-Mans"])
def test_a_likely_slip_is_kept_apart_and_named(slip):
    found = learned([slip, *TOWNS])
    assert slip in found.covariate.labels
    assert f"{slip!r} beside" in found.notes[0]


def test_a_stray_spelling_of_missing_is_missing_in_new_rows_as_in_the_training_rows():
    category = learned(["N/A.", *TOWNS]).covariate
    new = encoded(category, ["N/A.", None])
    assert (category.n_missing, new.warnings) == (1, ())
    assert_array_equal(*new.block)


def test_labels_that_a_mark_tells_apart_stay_apart():
    labels = ["A", "A+", "A-", "A'", "m2", "m²", "yes", "YES!", "...", "v1.2", "v12"]
    found = learned(labels * 3)
    assert (sorted(found.covariate.labels), found.notes) == (sorted(labels), ())


def test_a_stray_spelling_of_an_arm_is_no_further_arm():
    column = pd.Series(["control", "drug", "drug", "Drug.", "ｃｏｎｔｒｏｌ", "control"])
    assert label_codes(column, read_labels(column, None, None)).tolist() == [0, 1, 1, 1, 0, 0]


def test_an_earlier_model_keeps_two_labels_that_would_now_be_one():
    earlier = Category("x", ("Bern", "Lyon", "Lyon."), (), 0)
    assert_array_equal(encoded(earlier, ["Lyon.", "Lyon"]).block, [[0, 0, 1], [0, 1, 0]])


@pytest.mark.parametrize("end", ["9999-12-31", "31.12.9999", "9999-12-31T23:59:59Z", "4712-12-31"])
def test_a_date_for_no_end_is_a_flag_of_its_own(end):
    dates = ["2020-01-01", "2020-01-11", "2020-01-21", end, None, "0001-01-01"]
    found = learned(dates)
    assert found.covariate.columns == ["x", "x has no end", "x is missing"]
    assert found.covariate.describe().startswith("2020-01-01 to 2020-01-21, or no end")
    assert "in 1 row, which was read as no end" in " ".join(found.notes)
    block = encoded(found.covariate, dates).block - [18_262, 0, 0]
    assert_array_equal(block[2:], [[20, 0, 0], [20, 1, 0], [10, 0, 1], [10, 0, 1]])
    assert np.isnat(found.values).tolist() == [False] * 3 + [True] * 3


def test_no_end_is_new_to_a_model_without_it_and_a_date_to_an_earlier_model():
    date = learned(["2020-01-01", "2020-01-11", "2020-01-21"]).covariate
    new = encoded(date, ["9999-12-31"])
    assert (new.block.item(), new.unseen.item()) == (date.high, True)
    assert "has no end in row 0" in new.warnings[0]
    assert encoded(replace(date, high=2_932_896), ["9999-12-31"]).block.item() == 2_932_896
