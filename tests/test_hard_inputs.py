"""Inputs that break other packages, each through the real estimator."""

import copy
import pickle
import random
import re
import warnings
from contextlib import ExitStack

import gpytorch
import linear_operator
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import torch
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_validate

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import DataWarning, InputError, OverlapWarning, ResourceError
from tests.tables import clean_table, true_effect

X, y, t = clean_table()
ORDER = np.random.default_rng(1).permutation(400)


def fit(X=X, y=y, t=t, **options):
    return PropensityPatchworkKriging(**options).fit(X, y, treatment=t)


@pytest.fixture(scope="module")
def model():
    return fit()


@pytest.fixture(scope="module")
def clean(model):
    return model.effect_table(X)


def untuned(*arguments, **options):
    """For how a table is read, which is settled before any tuning."""
    return fit(*arguments, **options, optimizer=None)


@pytest.fixture(scope="module")
def as_read():
    return untuned().effect_table(X)


def assert_same(table, clean, scale=1.0):
    for column in ("effect", "std_error"):
        gap = np.abs(table[column].to_numpy() / scale - clean[column].to_numpy())
        assert (gap / clean.std_error.to_numpy()).max() < 1 / 20


def assert_sound(table):
    assert np.isfinite(table.to_numpy(float)).all()
    assert (table.std_error > 0).all()


def coverage(table, truth):
    return np.mean((table.lower <= truth) & (truth <= table.upper))


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


# The same answer as the clean table


@pytest.mark.parametrize(
    "wrap",
    [
        pd.Series.tolist,
        lambda column: column.to_numpy()[:, None],
        pd.Series.to_frame,
        lambda column: torch.tensor(column.to_numpy()),
        read_only,
    ],
    ids=["list", "column", "frame", "tensor", "read-only"],
)
def test_outcome_and_treatment_may_come_in_any_container(wrap, as_read):
    assert_same(untuned(X, wrap(y), wrap(t)).effect_table(X), as_read)


@pytest.mark.parametrize(
    ("treated", "control"),
    [(1, 0), (1.0, 0.0), (2, 1), (1, -1), ("Yes", "no"), ("TRUE", "false"), ("treated", "Control")],
)
def test_the_usual_codings_of_a_treatment_agree_and_the_summary_names_the_treated(
    treated, control, as_read
):
    model = untuned(t=np.where(t, treated, control))
    assert_same(model.effect_table(X), as_read)
    assert f"{treated} against {control}" in model.summary()


@pytest.mark.parametrize(
    "table",
    [
        pl.from_pandas(X),
        X.convert_dtypes(),
        X.convert_dtypes(dtype_backend="pyarrow"),
        X.astype({"city": pd.CategoricalDtype(["Porto", "Rome", "Lyon", "Köln"])}),
    ],
    ids=["polars", "nullable", "arrow", "category"],
)
def test_the_type_of_a_covariate_does_not_matter(table, as_read):
    assert_same(untuned(table).effect_table(table), as_read)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1, 1e9)])
def test_the_unit_of_a_covariate_does_not_matter(scale, shift, clean):
    table = X.assign(income=X.income * scale + shift)
    assert_same(fit(table).effect_table(table), clean)


@pytest.mark.parametrize(
    "index", [ORDER, ORDER // 4, [f"r{i}" for i in ORDER]], ids=["shuffled", "repeated", "text"]
)
def test_an_index_that_all_three_share_does_not_matter(index, as_read):
    assert_same(untuned(*(each.set_axis(index) for each in (X, y, t))).effect_table(X), as_read)


def test_columns_are_matched_by_name_when_predicting(model, clean):
    assert_same(model.effect_table(X.assign(extra="x").iloc[:, ::-1]), clean)


def test_constant_and_empty_columns_are_dropped_and_named(as_read):
    model = untuned(X.assign(wave=3, comment=None))
    assert_same(model.effect_table(X), as_read)
    assert "'wave' was left out" in model.summary()
    assert "'comment' was left out" in model.summary()


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e9)])
def test_effects_scale_with_the_outcome(scale, shift, clean):
    assert_same(fit(y=y * scale + shift).effect_table(X), clean, scale)


def test_the_order_of_rows_does_not_matter(clean):
    assert_same(fit(X.iloc[ORDER], y.iloc[ORDER], t.iloc[ORDER]).effect_table(X), clean)


def test_one_row_no_rows_and_chunks_keep_their_shapes(model, clean):
    for n_rows in (0, 1):
        rows = X.head(n_rows)
        answers = [model.effect(rows), *model.effect_interval(rows), model.region(rows)]
        answers += [model.predict(rows, treatment=1), model.propensity_score(rows)]
        assert [answer.shape for answer in answers] == [(n_rows,)] * 6
    assert_same(pd.concat(model.effect_table(X[i : i + 133]) for i in range(0, 400, 133)), clean)


@pytest.mark.parametrize(
    "again",
    [
        lambda model: copy.deepcopy(model).fit(X, y, treatment=t),
        lambda model: clone(model).fit(X, y, treatment=t),
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
    ],
    ids=["refit", "clone", "deepcopy", "pickle"],
)
def test_a_copy_or_a_second_fit_agrees(again, model, clean):
    assert_same(again(model).effect_table(X), clean)


@pytest.mark.filterwarnings("ignore:L-BFGS")
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_cross_validation_gives_the_same_scores_with_two_jobs(backend):
    def scores(n_jobs):
        estimator, routed = PropensityPatchworkKriging(max_iter=3), {"treatment": t}
        found = cross_validate(
            estimator, X, y, params=routed, cv=2, n_jobs=n_jobs, error_score="raise"
        )
        return found["test_score"]

    with sklearn.config_context(enable_metadata_routing=True), parallel_config(backend):
        assert_allclose(scores(2), scores(1), rtol=1e-4)


def test_the_callers_arrays_and_random_states_are_untouched():
    def random_states():
        legacy = np.random.get_state()  # noqa: NPY002
        return random.getstate(), legacy[1].tolist(), legacy[2], torch.get_rng_state().tolist()

    arguments = X.assign(income=X.income.mask(X.age > 70)), y.to_numpy().copy(), t.astype(float)
    kept, before = copy.deepcopy(arguments), random_states()
    fit(*arguments).effect_table(arguments[0])
    assert random_states() == before
    pd.testing.assert_frame_equal(arguments[0], kept[0])
    assert_array_equal(arguments[1], kept[1])
    pd.testing.assert_series_equal(arguments[2], kept[2])


def default_dtype(stack):
    stack.callback(torch.set_default_dtype, torch.get_default_dtype())
    torch.set_default_dtype(torch.float64)


def botorch_settings(stack):
    """What importing BoTorch sets for the whole process."""
    stack.enter_context(linear_operator.settings.fast_computations(False, False, False))
    stack.enter_context(linear_operator.settings.cholesky_max_tries(6))
    stack.enter_context(linear_operator.settings.max_cholesky_size(4096))
    stack.enter_context(gpytorch.settings.max_eager_kernel_size(4096))


@pytest.mark.parametrize(
    "enter",
    [
        lambda stack: stack.enter_context(torch.no_grad()),
        lambda stack: stack.enter_context(torch.inference_mode()),
        default_dtype,
        botorch_settings,
    ],
    ids=["no_grad", "inference_mode", "default dtype", "botorch"],
)
def test_global_settings_do_not_matter(enter, clean):
    with ExitStack() as stack:
        enter(stack)
        assert_same(fit().effect_table(X), clean)


# A sound answer


def test_rows_with_missing_covariates_are_kept():
    holed = X.assign(income=X.income.mask(ORDER < 40), city=X.city.mask(ORDER % 10 == 0))
    model = fit(holed)
    assert len(model.regions_) == 400
    assert {"income is missing", "city is missing"} <= set(model.fit_.sample.encoder.names)
    known = holed.city.notna()
    assert coverage(model.effect_table()[known], true_effect(X)[known]) > 0.9


def test_every_row_five_times_gives_effects_near_the_truth():
    table = fit(*(pd.concat([each] * 5) for each in (X, y, t))).effect_table(X)
    assert_sound(table)
    assert abs(np.mean(table.effect - true_effect(X))) < 0.3


@pytest.mark.parametrize("name", ["income", "copy"])
def test_a_column_present_twice_does_no_harm(name):
    table = fit(pd.concat([X, X.income.rename(name)], axis=1)).effect_table()
    assert coverage(table, true_effect(X)) > 0.9


@pytest.mark.parametrize("case", ["city", "age", "trial"])
def test_tied_scores_make_no_huge_region(case):
    X, y, t = clean_table(3000)
    score = None
    if case == "trial":
        t, score = np.arange(3000) % 2, np.full(3000, 0.5)
        y = X.age / 20 + t * true_effect(X) + np.random.default_rng(2).normal(size=3000)
    else:
        X = X[[case]]
    model = PropensityPatchworkKriging().fit(X, y, treatment=t, propensity_score=score)
    assert_sound(model.effect_table())
    # Identical rows are pooled, so it is the distinct ones that cost time.
    distinct = X.assign(t=t, region=model.regions_).drop_duplicates()
    assert distinct.region.value_counts().max() <= 400


def test_three_distinct_scores_are_fitted_at_100_000_rows():
    X, _, _ = clean_table(100_000)
    rng = np.random.default_rng(2)
    t = rng.uniform(size=len(X)) < X.city.map({"Lyon": 0.3, "Köln": 0.5, "Porto": 0.7})
    y = t * true_effect(X) + rng.normal(size=len(X))
    cities = pd.DataFrame({"city": ["Lyon", "Köln", "Porto"]})
    assert_allclose(fit(X[["city"]], y, t).effect(cities), [1, 2, 1], atol=0.05)


def test_thirty_rows_give_wide_intervals(clean):
    table = fit(X[:30], y[:30], t[:30]).effect_table()
    assert table.std_error.mean() > 1.5 * clean.std_error.mean()
    assert coverage(table, true_effect(X[:30])) > 0.8


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.OverlapWarning")
def test_200_covariates_on_100_rows_give_wide_intervals(clean):
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(100, 197))).add_prefix("z")
    table = fit(X[:100].join(noise), y[:100], t[:100]).effect_table()
    assert table.std_error.mean() > 1.5 * clean.std_error.mean()
    assert coverage(table, true_effect(X[:100])) > 0.8


@pytest.mark.parametrize(
    "outcome", [y > y.median(), y.where(y > y.quantile(0.95), 0.0)], ids=["0/1", "95% zeros"]
)
def test_a_discrete_outcome_gives_effects_on_its_scale(outcome):
    table = fit(y=outcome).effect_table()
    assert_sound(table)
    assert table.effect.mean() > 0
    assert table.effect.abs().max() < float(outcome.max())


def test_an_outcome_without_noise_gives_the_true_effects():
    table = fit(y=X.age / 20 + t * true_effect(X)).effect_table()
    assert_sound(table)
    assert_allclose(table.effect, true_effect(X), atol=0.1)


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.OverlapWarning")
def test_regions_without_a_treated_row_have_wider_intervals():
    rare = X.index.isin(X.index[X.age > 62][:12])
    outcome = y + (rare - t.to_numpy(float)) * true_effect(X)
    table = fit(X, outcome, rare, n_regions=4).effect_table()
    has_treated = table.region.isin(table.region[rare])
    assert_sound(table)
    assert table.std_error[~has_treated].mean() > table.std_error[has_treated].mean()


@pytest.mark.parametrize("name", ["income", "y"])
@pytest.mark.parametrize("row", [7, 8])
def test_one_value_a_thousand_times_too_large_is_named_and_spares_the_rest(name, row):
    table = X.assign(y=y)
    table.loc[row, name] *= 1000
    with pytest.warns(DataWarning, match=f"'{name}'.* in row {row},"):
        model = fit(table[X.columns], table.y)
    assert coverage(model.effect_table().drop(row), np.delete(true_effect(X), row)) > 0.9


@pytest.mark.parametrize(("change", "named"), [({"city": "Rome"}, "'Rome'"), ({"age": 500}, "500")])
def test_an_unseen_level_or_a_far_value_widens_the_interval_and_warns(change, named, model, clean):
    with pytest.warns(DataWarning, match=named):
        table = model.effect_table(X.assign(**change))
    assert (table.std_error > clean.std_error).mean() > 0.95


def test_a_date_that_spans_no_cycle_twice_is_time_alone():
    dates = pd.Timestamp("2000-01-01") + pd.to_timedelta(X.age * 30, unit="min")
    numeric = fit(X.assign(age=X.age * 30)).effect_table()
    assert_same(fit(X.assign(age=dates)).effect_table(), numeric)


def test_text_ids_are_left_out_with_a_warning(as_read):
    with pytest.warns(DataWarning, match="'ref' was left out") as caught:
        model = untuned(X.assign(ref=[f"P-{i}" for i in ORDER]))
    assert caught.pop(DataWarning).filename == __file__
    assert_same(model.effect_table(X), as_read)


def test_the_rare_levels_of_a_large_category_are_pooled():
    X, y, t = clean_table(1000)
    shops = np.r_[np.arange(500), np.arange(500) % 5]
    model = fit(X.assign(shop=[f"shop {i}" for i in shops]), y, t)
    assert model.fit_.sample.encoder.sources.count("shop") == 6
    assert re.search(r"495\s+rarest", model.summary())
    assert coverage(model.effect_table(), true_effect(X)) > 0.9


# A message that names the cause


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": t, "t": y, "treated": 1}, "dose.*swapped"),
        ({"t": np.ones(400)}, r"1 value \(1\)"),
        ({"t": ORDER % 3, "treated": 1}, r"3 values \(0, 1, 2\)"),
        ({"t": np.r_[2.5, 2.5, t[2:]]}, "3 values, and 2.5 is in only 2 rows"),
        ({"t": np.where(t, "A", "B")}, "'A', 'B'.*treated="),
        ({"y": y * np.nan}, "missing in every row"),
        ({"y": y.mask(y.index == 3, np.inf)}, r"1 row \(row 3\)"),
        ({"t": t.astype(float).mask(t.index == 4)}, r"1 row \(row 4\)"),
        ({"t": t.astype(float).mask(t.index == 4, np.inf)}, r"1 row \(row 4\)"),
        ({"y": y[:399]}, "400 rows.*399"),
        ({"y": y.iloc[ORDER]}, "indexes of X and y differ"),
        ({"X": X.assign(coupon=t.astype(int))}, "'coupon' is the treatment"),
        ({"X": X.assign(spend=y)}, "'spend' is the outcome"),
        ({"n_regions": 300}, "n_regions is 300"),
    ],
)
def test_an_error_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(**arguments)


def test_arms_named_by_letter_are_settled_by_an_option(as_read):
    assert_same(untuned(t=np.where(t, "A", "B"), treated="A").effect_table(), as_read)


@pytest.mark.parametrize(
    "column", [t * 10 + ORDER / 100, np.where(t, "north", "south")], ids=["number", "label"]
)
def test_a_covariate_that_separates_the_arms_is_named(column):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_sound(fit(X.assign(clinic=column)).effect_table())
    assert any(w.category is OverlapWarning and "'clinic'" in str(w.message) for w in caught)


def test_a_fit_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(ResourceError, match="GB"):
        fit(*clean_table(300_000), n_regions=1)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_a_missing_gpu_is_reported_before_the_data_are_read():
    with pytest.raises(ResourceError, match="CUDA"):
        fit(X=None, device="cuda")


def test_an_optimiser_that_stops_early_warns():
    with pytest.warns(ConvergenceWarning):
        fit(max_iter=1)
