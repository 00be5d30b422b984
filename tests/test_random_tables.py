"""Any small table or file ends in finite numbers, or in one of the package's own errors."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, event, given, settings
from hypothesis import strategies as st

from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import PPKError
from ppk_torch.io.reader import read_table
from ppk_torch.io.table import ReadOptions
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.levels import USUAL
from ppk_torch.study.preparation import prepare

pytestmark = pytest.mark.filterwarnings("ignore")


def seeded(n_examples):
    return settings(
        max_examples=n_examples,
        derandomize=True,
        database=None,
        phases=[Phase.generate],  # shrinking a failed fit takes minutes
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


WORDS = ["a", "B", "b ", "", "NA", "1", "2,5", "$3", "4%", "01/02/2024", "2024-13-01", "inf", "é"]
CELLS = [
    st.floats(-10, 10),
    st.integers(-3, 3),
    st.floats(-1e30, 1e30) | st.none(),
    st.booleans() | st.none(),
    st.sampled_from(["north", "south", "east", None]),
    st.dates() | st.none(),
]
WILD_CELLS = [
    st.floats(),
    st.integers(),
    st.datetimes() | st.none(),
    st.timedeltas() | st.none(),
    st.decimals(allow_nan=False) | st.none(),
    st.sampled_from(WORDS),
    st.text(max_size=4),
    st.one_of(*CELLS, st.sampled_from(WORDS), st.binary(max_size=2), st.just([1])),
]


@st.composite
def studies(draw, cells):
    n_rows = draw(st.integers(2, 30))

    def column(cell):
        return draw(st.lists(cell, min_size=n_rows, max_size=n_rows))

    def series(values):
        loose = pd.Series(values, dtype=object)
        with contextlib.suppress(OverflowError):
            return loose.infer_objects() if draw(st.booleans()) else loose
        return loose

    kinds = draw(st.lists(st.sampled_from(cells), min_size=1, max_size=4))
    X = pd.DataFrame({f"c{j}": series(column(kind)) for j, kind in enumerate(kinds)})
    y = column(draw(st.sampled_from([CELLS[0], CELLS[1], st.floats(-1e30, 1e30), *cells[6:]])))
    return X, y, [True, False, *column(st.booleans())[2:]]


@seeded(150)
@given(studies(CELLS + WILD_CELLS))
def test_any_table_is_encoded_or_refused(study):
    try:
        sample = prepare(*study, shards=ALONE)
    except PPKError:
        return event("refused")
    assert np.isfinite(sample.x).all()
    assert (np.ptp(sample.x, axis=0) > 0).all()
    # A training row's usual outcome alone comes from other rows.
    same = [not name.endswith(USUAL) for name in sample.encoder.names]
    np.testing.assert_array_equal(sample.encoder.transform(study[0]).x[:, same], sample.x[:, same])


@seeded(50)
@given(studies(CELLS), st.sampled_from(["default", "paper"]), st.sampled_from(["auto", 2, 3]))
def test_any_table_gives_finite_effects_or_is_refused(study, preset, n_regions):
    X, y, t = study
    model = PropensityPatchworkKriging(preset=preset, n_regions=n_regions)
    try:
        table = model.fit(X, y, treatment=t).effect_table(X)
    except PPKError:
        return event("refused")
    assert np.isfinite(table.to_numpy(float)).all()


PIECES = [
    *(word.encode() for word in WORDS),
    b"y",
    b"t",
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b'"',
    b"\xe9",
]


@seeded(150)
@given(
    st.sampled_from([b"", b"y,t,a\n", b"y;t\n1;0\n"]),
    st.lists(st.sampled_from(PIECES) | st.binary(max_size=3), max_size=40).map(b"".join),
)
def test_any_bytes_are_read_or_refused(tmp_path, start, rest):
    (tmp_path / "data").write_bytes(start + rest)
    try:
        table = read_table(tmp_path / "data", ReadOptions(wanted=("y", "t")), shards=ALONE)
        columns = [table.column(name)[0] for name in table.names]
    except PPKError:
        return event("refused")
    assert all(len(column) == len(table.cells) for column in columns)
