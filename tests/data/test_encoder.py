import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ppk_torch.data.vectors import read_outcome, read_weights
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.runtime.shards import ALONE
from ppk_torch.storage.samples import pack_encoder, unpack_encoder
from ppk_torch.study.preparation import prepare
from tests.tables import clean_table

pytestmark = pytest.mark.filterwarnings("error")

X, y, t = clean_table()
MIXED = X.assign(
    income=X.income.mask(X.index % 10 == 0),
    city=X.city.mask(X.index % 7 == 0),
    member=X.index % 3 == 0,
    sex=np.where(X.index % 2, "f", "m"),
    joined=pd.date_range("2020-01-01", periods=400),
    constant=1,
)


def test_reading_tables_and_files_does_not_import_torch():
    code = "import sys, ppk_torch.io.reader, ppk_torch.cli.fit; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_design_is_standardised_and_its_columns_are_named():
    sample = prepare(MIXED, y, t, shards=ALONE)
    assert sample.encoder.names == (
        *("age", "income", "income is missing", "city=Köln", "city=Lyon", "city=Porto"),
        *("city is missing", "member", "sex=m", "joined"),
    )
    assert np.flatnonzero(sample.encoder.continuous).tolist() == [0, 1, 9]
    assert sample.x.flags.c_contiguous
    assert_allclose(sample.x.mean(axis=0), 0, atol=1e-12)
    assert_allclose(sample.x.std(axis=0), 1)


def test_a_row_encodes_to_the_same_bits_alone_as_in_training():
    sample = prepare(MIXED, y, t, shards=ALONE)
    for i in (0, 1, 7):
        assert_array_equal(sample.encoder.transform(MIXED.iloc[[i]]).x[0], sample.x[i])


def test_decoding_returns_the_table_in_the_users_units():
    sample = prepare(MIXED, y, t, shards=ALONE)
    decoded = sample.encoder.decode(sample.x)
    assert_allclose(decoded.income, MIXED.income)
    assert decoded.city.fillna("").tolist() == MIXED.city.fillna("").tolist()
    assert (decoded.joined - MIXED.joined).abs().max() < pd.Timedelta("1ms")
    assert_allclose(sample.encoder.transform(decoded).x, sample.x, atol=1e-9)


def test_an_encoder_survives_json():
    encoder = prepare(MIXED, y, t, shards=ALONE).encoder
    assert unpack_encoder(json.loads(json.dumps(pack_encoder(encoder), allow_nan=False))) == encoder


def test_the_description_says_how_each_column_was_read():
    described = prepare(MIXED, y, t, shards=ALONE).encoder.describe()
    assert described.read_as.tolist() == [
        *("number", "number", "category", "number", "category", "date", "left out")
    ]
    assert described.missing["income"] == 40


def test_labels_match_whatever_their_case_spacing_or_accent_encoding():
    messy = X.city.copy()
    messy[:30] = " " + messy[:30].str.upper()
    messy[30:60] = messy[30:60].str.normalize("NFD") + "\u00a0"
    sample = prepare(X.assign(city=messy), y, t, shards=ALONE)
    assert_array_equal(sample.x, prepare(X, y, t, shards=ALONE).x)
    assert sample.table.city.tolist() == X.city.tolist()
    assert any("merged" in note for note in sample.notes)


def test_none_is_a_label_among_labels():
    cover = np.array(["None", "Private", "Public", ""])[X.index % 4]
    names = prepare(X.assign(cover=cover), y, t, shards=ALONE).encoder.names
    assert {"cover=None", "cover is missing"} <= set(names)


@pytest.mark.parametrize("respell", [float, str, "{:02d}".format, "{:.1f}".format])
def test_codes_named_as_categorical_match_in_any_type(respell):
    coded = X.assign(store=X.index % 11)
    sample = prepare(coded, y, t, categorical="store", shards=ALONE)
    other = coded.assign(store=coded.store.map(respell))
    assert len(sample.encoder.names) == 5 + 11
    assert_array_equal(sample.encoder.transform(other).x, sample.x)
    assert_array_equal(prepare(other, y, t, categorical=[3], shards=ALONE).x, sample.x)


def test_a_misspelt_categorical_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'city'"):
        prepare(X, y, t, categorical=["ctiy"], shards=ALONE)


def test_a_boolean_column_can_come_back_as_words():
    sample = prepare(MIXED, y, t, shards=ALONE)
    worded = MIXED.assign(member=np.where(MIXED.member, "TRUE", "FALSE"))
    assert_array_equal(sample.encoder.transform(worded).x, sample.x)


def test_a_gap_that_training_never_had_is_flagged():
    encoder = prepare(X, y, t, shards=ALONE).encoder
    with pytest.warns(DataWarning, match="'age' is missing in row 1"):
        design = encoder.transform(X.head(3).assign(age=[30, None, 40]))
    assert design.unseen.tolist() == [False, True, False]
    assert np.isfinite(design.x).all()


def test_serial_numbers_named_as_ids_are_left_out_and_other_counts_are_not():
    with pytest.warns(DataWarning, match="'patient_id' was left out"):
        sample = prepare(X.assign(patient_id=range(400), day=range(400)), y, t, shards=ALONE)
    assert set(sample.encoder.sources) == {"age", "income", "city", "day"}


def test_an_array_is_matched_by_position_and_a_frame_by_name():
    numeric = X[["age", "income"]]
    sample = prepare(numeric, y, t, shards=ALONE)
    assert_array_equal(sample.encoder.transform(numeric.to_numpy()).x, sample.x)
    shouted = numeric.rename(columns=str.upper).iloc[:, ::-1]
    assert_array_equal(sample.encoder.transform(shouted).x, sample.x)
    with pytest.raises(InputError, match="lack: 'income'"):
        sample.encoder.transform(numeric.rename(columns={"income": "wealth"}))
    with pytest.raises(InputError, match="3 columns, but the model was fitted on 2"):
        sample.encoder.transform(np.zeros((4, 3)))


def test_the_sample_shares_no_memory_with_the_arguments():
    array, outcome = X[["age", "income"]].to_numpy(), y.to_numpy()
    sample = prepare(array, outcome, t.to_numpy(), shards=ALONE)
    assert not np.shares_memory(sample.y, outcome)
    assert not np.shares_memory(sample.table.x1.to_numpy(), array)


@pytest.mark.parametrize("seed", range(5))
def test_heavy_tails_and_mostly_zero_columns_raise_no_alarm(seed):
    rng = np.random.default_rng(seed)
    wealth = rng.lognormal(8, 1.5, 400) * rng.choice([-1, 0, 1], 400, p=[0.2, 0.3, 0.5])
    claims = rng.exponential(size=400) * (rng.uniform(size=400) < 0.03)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prepare(X.assign(wealth=wealth, claims=claims), y, t, shards=ALONE)
    assert not caught


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (X.assign(income=X.income.mask(X.index == 5, np.inf)), "'income' is infinite.*row 5"),
        (X[[]], "needs both rows and covariates"),
        (pd.DataFrame({"one": [1] * 400}), "No covariate is left"),
        (pd.concat([X, X.age.rename("income")], axis=1), "Two columns are named 'income'"),
        (np.zeros((400, 2, 2)), "must be a table"),
        ("data.csv", "must be a table"),
        (X.assign(z=1j), "complex"),
    ],
)
def test_unusable_covariates_are_refused(covariates, message):
    with pytest.raises(InputError, match=message):
        prepare(covariates, y, t, shards=ALONE)


def test_too_many_encoded_columns_are_refused(monkeypatch):
    monkeypatch.setattr("ppk_torch.data.limits.MAX_DESIGN_COLUMNS", 4)
    with pytest.raises(InputError, match=r"5 columns.*limit is 4"):
        prepare(X, y, t, shards=ALONE)


def test_a_transformed_outcome_that_kept_its_name_is_a_leak():
    with pytest.raises(InputError, match="'y' is the outcome"):
        prepare(X.assign(y=np.exp(y)), y, t, shards=ALONE)


def test_outcomes_may_be_answers_and_weights_may_not_be_negative():
    assert read_outcome(["Yes", "no"], 2).tolist() == [1, 0]
    with pytest.raises(InputError, match=r"negative.*row 1"):
        read_weights([1, -1], 2, ALONE)


@pytest.mark.parametrize(("only", "other"), [(0.0, 500.0), ("Lyon", "Bern"), (True, False)])
def test_a_new_value_in_a_constant_column_is_named_also_after_saving(only, other):
    encoder = prepare(X.assign(site=only), y, t, shards=ALONE).encoder
    encoder = unpack_encoder(json.loads(json.dumps(pack_encoder(encoder))))
    encoder.transform(X.head(2).assign(site=only))
    with pytest.warns(DataWarning, match="'site' was .* in every training row"):
        encoder.transform(X.head(2).assign(site=[only, other]))


@pytest.mark.parametrize("place", [0, 3])
def test_a_category_of_rare_and_like_levels_is_left_out_by_name(place):
    table = X.copy()
    table.insert(place, "postcode", [f"P{row // 3}" for row in range(len(X))])
    sample = prepare(table, y, t, shards=ALONE)
    assert_array_equal(sample.x, prepare(X, y, t, shards=ALONE).x)
    assert any("'postcode' was left out, and is not adjusted for" in n for n in sample.notes)


@pytest.mark.parametrize(
    ("only", "same", "other"),
    [("$12", 12, 13), (pd.Timestamp("2024-03-25"), "2024-03-25", "2024-03-26")],
)
def test_a_constant_spelt_another_way_is_the_same_value(only, same, other):
    encoder = prepare(X.assign(site=only), y, t, shards=ALONE).encoder
    encoder.transform(X.head(2).assign(site=same))
    with pytest.warns(DataWarning, match="'site' was .* but is not in row 1"):
        encoder.transform(X.head(2).assign(site=[same, other]))
