"""What every rank gathers is sums and bounded samples, and never the table."""

import json

import pytest

from tests.runtime.gathering_rank import N_RANKS, STUDIES, TABLE_SIZES
from tests.runtime.launching import run_ranks

# Bytes for each further row. They are not zero, since a larger table has more regions, of which
# every rank gets a few numbers, and a richer trend. One column of the table would take 8.
MOST_IN_ONE_MESSAGE, MOST_IN_ALL = 4, 8


@pytest.fixture(scope="module")
def gathered(tmp_path_factory):
    """For each study and size of table, the bytes that reach the first rank, as they do all."""
    folder = tmp_path_factory.mktemp("gathering")
    statuses, errors = run_ranks("tests.runtime.gathering_rank", N_RANKS, folder)
    assert statuses == [0] * N_RANKS, "\n".join(errors)
    return json.loads((folder / "0.json").read_text())


def growth_per_row(measure, by_size):
    small, large = (found[measure] for found in by_size)
    return (large - small) / (TABLE_SIZES[1] - TABLE_SIZES[0])


@pytest.mark.parametrize("study", STUDIES)
def test_no_message_grows_as_a_column_of_the_table_does(study, gathered):
    assert growth_per_row("largest", gathered[study]) < MOST_IN_ONE_MESSAGE


@pytest.mark.parametrize("study", STUDIES)
def test_nor_is_the_table_gathered_in_pieces(study, gathered):
    assert growth_per_row("total", gathered[study]) < MOST_IN_ALL


def test_one_gathering_of_a_whole_column_breaks_both_limits(gathered):
    assert growth_per_row("largest", gathered["planted"]) > MOST_IN_ONE_MESSAGE
    assert growth_per_row("total", gathered["planted"]) > MOST_IN_ALL
