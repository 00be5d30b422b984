import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ppk_torch.errors import InputError
from ppk_torch.inference.groups import make_groups, regression_terms
from ppk_torch.runtime.shards import ALONE


def test_quartiles_are_labelled_by_their_range_and_missing_values_form_a_group():
    groups = make_groups(pd.Series([*range(1, 21), np.nan]), ALONE)
    assert list(groups.labels) == ["1 to 5", "6 to 10", "11 to 15", "16 to 20", "(missing)"]
    assert groups.totals().tolist() == [5, 5, 5, 5, 1]


@pytest.mark.parametrize("common", [0, 21])
def test_a_value_that_most_rows_share_is_a_group_of_its_own(common):
    groups = make_groups(pd.Series([common] * 80 + [*range(1, 21)]), ALONE)
    assert dict(zip(groups.labels, groups.totals(), strict=True)) == {
        f"{common}": 80,
        "1 to 20": 20,
    }


def test_close_values_get_enough_digits_to_tell_the_groups_apart():
    groups = make_groups(pd.Series(1 + np.arange(40) * 1e-7), ALONE)
    assert len(set(groups.labels)) == 4


def test_dates_are_cut_into_ranges_of_days():
    groups = make_groups(pd.Series(pd.date_range("2020-01-01", periods=20)), ALONE)
    assert groups.labels[0] == "2020-01-01 to 2020-01-05"


def test_a_group_for_every_row_is_refused():
    with pytest.raises(InputError, match="2,000 groups"):
        make_groups(pd.Series(np.arange(2000)).astype(str), ALONE)


def test_regression_terms_keep_units_and_compare_levels_with_the_most_common():
    table = pd.DataFrame(
        {
            "dose": [1.0, np.nan, 5.0],
            "day": pd.to_datetime(["2000-01-01", "2004-01-01", "2008-01-01"]),
            "city": ["b", "a", "b"],
        }
    )
    terms = regression_terms(table, ALONE)
    assert list(terms) == ["dose", "dose: (missing)", "day", "city: a vs b"]
    assert_allclose(terms - [0, 0, terms["day"][0], 0], [[1, 0, 0, 0], [3, 1, 4, 1], [5, 0, 8, 0]])
