import numpy as np
import pandas as pd
import pytest

from benchmarks import answers
from benchmarks.answer_values import plain
from ppk_torch import PatchworkKriging

TABLE = pd.DataFrame({"estimate": [1.0, np.nan], "n_rows": [3, 4]}, index=["a", "b"])


def test_a_recording_passes_until_an_answer_moves_or_raises(tmp_path, monkeypatch, capsys):
    study = [str(tmp_path), "--only", "regression-untuned"]
    assert answers.main(["record", *study]) == 0
    assert answers.main(["compare", *study]) == 0

    score = PatchworkKriging.score
    monkeypatch.setattr(PatchworkKriging, "score", lambda *args: score(*args) + 1e-7)
    monkeypatch.setattr(PatchworkKriging, "n_iter_", property(lambda _: 1 / 0))
    assert answers.main(["compare", *study]) == 1
    printed = capsys.readouterr().out
    assert "largest difference 1.0e-07, 2 changed" in printed
    assert "score(rows, rows)" in printed
    assert "+raises: ZeroDivisionError" in printed


@pytest.mark.parametrize(
    ("changed", "caught"),
    [
        (TABLE.assign(estimate=[1 + 1e-9, np.nan]), False),
        (TABLE.assign(estimate=[1 + 2e-8, np.nan]), True),
        (TABLE.fillna(0), True),
        (TABLE.astype(float), True),
        (TABLE.iloc[:, ::-1], True),
        (TABLE.rename_axis("group"), True),
        (TABLE.head(1), True),
    ],
    ids=["rounding", "number", "missing", "dtype", "order", "index", "length"],
)
def test_any_change_to_a_table_but_rounding_is_caught(changed, caught):
    _, changes = answers.compare({"table": plain(TABLE)}, {"table": plain(changed)})
    assert bool(changes) == caught
