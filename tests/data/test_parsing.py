import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ppk_torch.data.parsing import Conventions, parse
from ppk_torch.errors import InputError


def read(cells, **conventions):
    return parse(pd.Series(cells, name="c", dtype=object), Conventions(**conventions))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([" 1.5", "2 ", "+3", "1e3", ".5", "7."], [1.5, 2, 3, 1000, 0.5, 7]),
        (["1,5", "-2,25", "1,5E+03"], [1.5, -2.25, 1500]),
        (["1,234.5", "12", "1,234"], [1234.5, 12, 1234]),
        (["1.234,5", "12", "1.234"], [1234.5, 12, 1234]),
        (["1,234,567", "1,000"], [1234567, 1000]),
        (["1.234.567", "1.000"], [1234567, 1000]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1 234,5", "2\u00a0000", "3\u202f000"], [1234.5, 2000, 3000]),
        (["1'234.50", "2’000"], [1234.5, 2000]),
        (["12,34,567", "1,000"], [1234567, 1000]),
        (["$1,234", "-$5", "$-6", "($7.50)", "$ (8)", "9"], [1234, -5, -6, -7.5, -8, 9]),
        (["12,50 €", "€3", "-4€"], [12.5, 3, -4]),
        (["１２．５", "３"], [12.5, 3]),
        (["14:30", "2:30 PM", "12:15 am", datetime.time(6, 0, 36)], [14.5, 14.5, 0.25, 6.01]),
        (["USD 5", "USD 6.5"], [5, 6.5]),
        (["12.5%", "7 %", "0"], [0.125, 0.07, 0]),
        (["70 kg", "81.5kg"], [70, 81.5]),
        (["−3", "4-", "(5)", "'6"], [-3, -4, -5, 6]),
        ([1.234, "2,5", Decimal("3")], [1.234, 2.5, 3]),
        ([Decimal("1.5"), None], [1.5, np.nan]),
        ([True, None, False], [1, np.nan, 0]),
    ],
)
def test_numbers_are_read_as_written(cells, expected):
    parsed = read(cells)
    assert parsed.kind == "number"
    assert_allclose(parsed.values, expected, rtol=1e-15)


@pytest.mark.parametrize(
    "gap",
    [
        "",
        " ",
        "NA",
        "n/a",
        "NaN",
        "NULL",
        "None",
        ".",
        "-",
        "?",
        "#N/A",
        "#DIV/0!",
        ".a",
        "\\N",
        None,
        pd.NA,
    ],
)
def test_the_usual_spellings_of_missing_are_missing(gap):
    assert_array_equal(read(["1", gap, "2.5"]).values, [1, np.nan, 2.5])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "refused", "4"], r"1 other value, such as 'refused' \(row 2\).*categorical"),
        (["1", "2", "<5", "4"], "'<5'"),
        (["1.5", "2.5", "1.2.3"], r"'1\.2\.3'"),
        (["10", "20", "12k", "40"], "'12k'"),
        ([str(i) for i in range(20)] + ["no answer"] * 50, "50 other values"),
        (["1,5", "2.5"], "mixes decimal marks"),
        (["1,234", "567"], "--decimal point or --decimal comma"),
        (["5%", "0.07"], "mixes units"),
        ([f"${i}" for i in range(30)] + ["€5"], "mixes units"),
        (["$1", "$2", "€5"], "mixes units"),
        (["01/02/2024", "03/04/2024"], "--date-order"),
        (["13/02/2024", "02/13/2024"], "'02/13/2024'"),
        (["2024-02-30", "2024-01-01"], "'2024-02-30'"),
        (["30 février 2024", "1er mars 2024"], "'30 février 2024'"),
        (["2024-01-01", "2024-01-02", "soon"], "'soon'"),
    ],
)
def test_a_doubtful_column_is_refused_with_the_value_at_fault(cells, message):
    with pytest.raises(InputError, match=message):
        read(cells)


@pytest.mark.parametrize(("mark", "expected"), [(".", [1234, 1.234]), (",", [1.234, 1234])])
def test_the_decimal_option_settles_three_digits_after_a_mark(mark, expected):
    assert [read([text], decimal=mark).values[0] for text in ("1,234", "1.234")] == expected


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-25", "2024/3/25", "2024.03.25", "25/03/2024", "3/25/2024", "3/25/24"),
        *("25.03.2024", "25-03-2024", "25-Mar-24", "25 March 2024", "25mar2024", "Mar 25, 2024"),
        *("Monday, March 25, 2024", "March 25th, 2024", "2024-03-25T01:00:00+01:00"),
        *("2024-03-25 00:00:00", "3/25/2024 12:00 AM", "25/03/2024 0:00", "2024-03-25T00:00:00Z"),
        datetime.date(2024, 3, 25),
        pd.Timestamp("2024-03-25 01:00", tz="Europe/Paris"),
    ],
)
def test_dates_are_read_as_written(text):
    parsed = read([text, None])
    assert parsed.kind == "date"
    assert_array_equal(parsed.values, np.array(["2024-03-25", "NaT"], dtype="datetime64[us]"))


@pytest.mark.parametrize(
    "names",
    [
        "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
        "JANVIER FEVRIER MARS AVRIL MAI JUIN JUILLET AOUT SEPTEMBRE OCTOBRE NOVEMBRE DÉCEMBRE",
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
        "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
        "Jän. Feb. Mrz. Apr. Mai Jun. Jul. Aug. Sep. Okt. Nov. Dez.",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "ene feb mar abr may jun jul ago sept oct nov dic",
    ],
    ids=lambda names: names.split()[0],
)
def test_each_french_german_and_spanish_month_is_known(names):
    values = read([f"3 {name} 2024" for name in names.split()]).values
    assert_array_equal(values, [np.datetime64(f"2024-{month:02}-03") for month in range(1, 13)])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3 de marzo de 2024", "2024-03-03"),
        ("1.º de abril del 2024", "2024-04-01"),
        ("mar., 5 de nov. de 2024", "2024-11-05"),
        ("miércoles, 3 de enero de 2024 a las 14:30", "2024-01-03T14:30"),
        ("diciembre 3, 2024", "2024-12-03"),
        ("agosto de 2024", "2024-08-01"),
        ("03-dic-69", "1969-12-03"),
        ("3. März 2024", "2024-03-03"),
        ("3. Maerz 2024", "2024-03-03"),
        ("3. Marz 2024", "2024-03-03"),
        ("3. Ma\u0308rz 2024", "2024-03-03"),
        ("Donnerstag, den 3. Oktober 2024 um 9:05 Uhr", "2024-10-03T09:05"),
        ("1er janvier 2024", "2024-01-01"),
        ("le 14 juillet 2024 à 14h30", "2024-07-14T14:30"),
        ("mar. 6 févr. 2024", "2024-02-06"),
        ("Mar 6 2024 2:30 pm", "2024-03-06T14:30"),
    ],
)
def test_dates_in_other_languages_are_read_as_written(text, expected):
    assert read([text]).values[0] == np.datetime64(expected)


def test_one_plain_date_settles_the_order_of_its_column():
    assert read(["01/02/2024", "13/02/2024"]).values[0] == np.datetime64("2024-02-01")
    assert read(["01/02/2024", "02/13/2024"]).values[0] == np.datetime64("2024-01-02")
    assert read(["01/02/2024"], date_order="dmy").values[0] == np.datetime64("2024-02-01")


def test_two_digit_years_fall_in_one_century_however_the_month_is_written():
    for texts in (["25/03/69", "25/03/68"], ["25-Mar-69", "25-Mar-68"]):
        assert read(texts).values.astype("datetime64[Y]").astype(str).tolist() == ["1969", "2068"]


def test_a_date_beyond_the_reach_of_nanoseconds_is_a_date():
    assert read(["9999-12-31", "2024-01-01"]).values[0] == np.datetime64("9999-12-31")


@pytest.mark.parametrize(
    "cells",
    [
        ["18-24", "25-34", "65+"],
        ["1st", "2nd", "3rd"],
        ["Q1", "Q2"],
        ["May", "June"],
        ["mars", "avril"],
        ["Julio 12", "Mars 3"],
        ["02134", "10001"],
        ["none", "1", "many", "some"],
        ["None", "Unknown"],
    ],
)
def test_labels_that_resemble_numbers_or_dates_stay_labels(cells):
    assert read(cells).kind == "category"
