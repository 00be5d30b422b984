import numpy as np
import pytest

from ppk_torch.data import rounding


@pytest.mark.parametrize(
    ("value", "precision", "text"),
    [
        (8123.4, 2300, "8,100"),
        (0.12345, 0.087, "0.123"),
        (-0.0004, 0.5, "0.00"),
        (1.234e-8, 1e-9, "1.23e-08"),
        (0.0, 0.0, "0"),
        (np.nan, np.nan, "n/a"),
    ],
)
def test_numbers_are_rounded_to_their_precision(value, precision, text):
    assert rounding.number(value, precision) == text


@pytest.mark.parametrize(
    ("share", "n_rows", "text"),
    [(0.10617, 21306, "10.6%"), (0.00573, 21306, "0.57%"), (0.35, 20, "35%"), (0.0, 9, "0%")],
)
def test_a_rate_keeps_the_digits_that_its_rows_support(share, n_rows, text):
    assert rounding.rate(share, n_rows) == text
