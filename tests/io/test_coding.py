"""What value labels make of a column, in each of its roles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ppk_torch.errors import InputError
from ppk_torch.io import readstat
from tests.io.writers import dta, sav

NAN = np.nan


@pytest.fixture(params=[sav, dta])
def labelled(read, request, monkeypatch):
    monkeypatch.setattr(readstat, "rehearse", lambda *arguments: None)

    def labelled(codes, labels, **options):
        content = request.param(pd.DataFrame({"y": codes}), variable_value_labels={"y": labels})
        return read(content, **options)

    return labelled


@pytest.mark.parametrize(
    ("labels", "codes", "expected"),
    [
        ({1: "Yes", 2: "No"}, [1, 2], [1, 0]),
        ({0: "yes", 1: "no"}, [0, 1], [1, 0]),
        ({1: "1. Ja", 5: "5. Nein", -1: "-1. Weiß nicht"}, [1, 5, -1], [1, 0, NAN]),
        ({1: "Yes", 2: "No"}, [2, 2], [0, 0]),
        ({1: "Yes"}, [1, 2], [1, 0]),
        ({1: "Employed", 2: "Not employed"}, [1, 2], [1, 0]),
        ({1: "Yes, often", 2: "Yes, once", 3: "No"}, [1, 2, 3], [1, 1, 0]),
        ({0: "No", 1: "Yes, once", 2: "Yes, often"}, [0, 1, 2], [0, 1, 2]),
        ({0: "Pain", 1: "No pain"}, [0, 1], [0, 1]),
        ({1: "No", 5: "Yes"}, [1, 3, 5], [1, 3, 5]),
        (
            {0: "No", 1: "Yes", 8: "Refused", 9: "Don't know/no answer"},
            [0, 1, 8, 9],
            [0, 1, NAN, NAN],
        ),
        ({0: "None", 999: "Not applicable"}, [0, 12, 999], [0, 12, NAN]),
        ({0: "No response", 1: "Partial", 2: "Complete"}, [0, 1, 2], [0, 1, 2]),
        ({0: "No answer", 1: "Picked up"}, [0, 1], [0, 1]),
        ({1: "Reported", 2: "Not reported"}, [1, 2], [1, 0]),
        ({1: "10 mg", 2: "50 mg"}, [1, 2], [10, 50]),
        ({1: "0", 2: "10", 3: "25.5"}, [1, 2, 3], [0, 10, 25.5]),
    ],
)
def test_an_outcome_is_what_its_labels_say(labelled, labels, codes, expected):
    column, remark = labelled(codes, labels).column("y", "number")
    assert_array_equal(column, expected)
    assert all(repr(labels[code]) in remark for code in codes if code in labels)


@pytest.mark.parametrize("labels", [{}, {7: "Pas vu"}])
def test_a_third_code_beside_yes_and_no_is_not_taken_for_an_amount(labelled, labels):
    labels = {1: "Yes", 2: "No", **labels}
    with pytest.raises(InputError, match=r"row 3\. .*--missing=7\."):
        labelled([1, 2, 7], labels).column("y", "number")
    assert_array_equal(
        labelled([1, 2, 7], labels, missing=("7",)).column("y", "number")[0], [1, 0, NAN]
    )


@pytest.mark.parametrize(
    ("labels", "codes", "expected"),
    [
        ({20: "20", 21: "21", 90: "90 or older"}, [20, 21, 90], [20, 21, 90]),
        ({99: "Don't know"}, [30, 99, 40], [30, NAN, 40]),
        ({1: "low", 3: "middle", 5: "high"}, [1, 2, 3, 5], [1, 2, 3, 5]),
        ({1: "Lyon", 2: "Bern"}, [1, 2, 4], ["Lyon", "Bern", "4"]),
        ({1: "Yes", 2: "No", 9: "Don't know"}, [1, 2, 9], ["Yes", "No", "Don't know"]),
    ],
)
def test_a_covariate_is_a_category_only_where_its_answers_have_labels(
    labelled, labels, codes, expected
):
    assert_array_equal(list(labelled(codes, labels).covariate("y", None)[0]), expected)


def test_a_few_new_rows_are_read_as_the_kind_that_the_model_expects(labelled):
    table = labelled([1, 5], {1: "No", 5: "Yes"})
    assert table.covariate("y", "number")[0].tolist() == [1, 5]
    assert labelled([11], {1: "0%", 11: "100%"}).covariate("y", "number")[0].tolist() == [11]
    assert labelled([2], {1: "2010", 2: "2015"}).covariate("y", "number")[0].tolist() == [2015]
    table = labelled([0, 2], {1: "Yes", 2: "No"})
    assert table.covariate("y", "category")[0].tolist() == ["code 0", "No"]
    table = labelled([1, 7, 8], {1: "Lyon", 2: "Bern"})
    assert table.covariate("y", "category")[0].tolist() == ["Lyon", "7", "8"]
