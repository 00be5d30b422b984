"""How many of a large table's rows the search needs, and which it takes."""

from dataclasses import replace

import pytest
import torch

from ppk_torch.fitting.default.working_rows import WorkingRows
from ppk_torch.gp.columns import with_columns
from ppk_torch.runtime.shards import ALONE

PLACES = torch.arange(1000).double()
ONES = torch.ones_like(PLACES)


def rows_of(*loads, counts=ONES):
    inputs = with_columns(PLACES[:, None], 1, torch.column_stack(loads))
    guess = PLACES.new_zeros(len(PLACES), 2)
    return WorkingRows(
        link=None,
        inputs=inputs,
        n_covariates=1,
        outcome=PLACES,
        counts=counts,
        scatter=0 * ONES,
        guess=guess,
        load=loads[0],
        shards=ALONE,
    )


def test_the_effective_share_is_that_of_the_rarest_load_that_any_row_has():
    even, rare = PLACES % 2 - 0.5, (PLACES < 50).double()
    assert rows_of(even).effective_share() == pytest.approx(1)
    assert rows_of(even, rare).effective_share() == pytest.approx(0.05)
    assert rows_of(even, 0 * ONES).effective_share() == pytest.approx(1)
    uneven = 1 + 2 * (PLACES % 2)
    assert rows_of(even, counts=uneven).effective_share() == pytest.approx(2**2 / 5)


def test_thinning_takes_whole_rows_at_even_steps():
    some = rows_of(PLACES).thinned(100)
    assert len(some) == 100
    assert (some.outcome.diff() - 10).abs().max() <= 1
    assert torch.equal(some.covariates[:, 0], some.outcome)
    assert torch.equal(some.load, some.outcome)


def test_clusters_and_tables_up_to_twice_the_size_are_not_thinned():
    rows = rows_of(ONES)
    assert len(rows.thinned(500)) == len(replace(rows, clustered=True).thinned(100)) == 1000
