import pytest

from tests.io.writers import values, workbook
from tests.tables import file_table

FRAME = file_table()
HEADER, *LINES = FRAME.to_csv(index=False).splitlines(keepends=True)
QUESTIONS = (
    '"How old are you,\nin years?",Income in 2023 (€),Where do you live?,t,1. What did you spend?\n'
)
IDS = ",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(5)) + "\n"


@pytest.mark.parametrize(
    ("further", "note"),
    [
        (QUESTIONS + IDS, "lines 2, 4"),
        (QUESTIONS, "line 2"),
        ("Open-Ended Response,Open-Ended Response,Response,Response,Response\n", "line 2"),
        ("years,EUR,,,kg\n", "line 2"),
    ],
    ids=["questions and ids", "questions", "kinds of answer", "units"],
)
def test_further_header_lines_are_skipped_with_a_note(read, further, note):
    table = read(HEADER + further + "".join(LINES))
    assert values(table) == FRAME.to_dict("list")
    assert table.notes == (f"Skipped {note} as more of the header.",)


def test_a_workbook_may_have_them_too(read):
    questions = ["Age?", "Income?", "City?", "Group", "Spent"]
    table = read(workbook(data=[list(FRAME), questions, *FRAME.to_numpy().tolist()]))
    assert values(table) == FRAME.to_dict("list")


def test_two_exports_may_be_stacked(read):
    text = HEADER + QUESTIONS + IDS
    assert values(read(text + "".join(LINES[:40]) + text + "".join(LINES[40:]))) == FRAME.to_dict(
        "list"
    )


def test_an_export_of_no_rows_has_none(read):
    assert not len(read(HEADER + QUESTIONS + IDS).cells)


def test_the_columns_of_one_question_are_named_by_the_second_line(read):
    table = read(
        "y,t,Pets,,,,,\nOpen-Ended Response,Response,Cat,Dog,Fish,Rat,Hen,Ant\n"
        + "1,0,a,b,c,d,e,f\n" * 3
    )
    assert table.names[:5] == ["y", "t", "Pets", "Pets - Dog", "Pets - Fish"]
    assert len(table.cells) == 3


def test_a_survey_of_choices_alone_is_known_by_its_second_line(read):
    table = read("id,y,t,Pets,\n,Response,Response,Cat,Dog\n1,Yes,No,Cat,\n2,No,Yes,,Dog\n")
    assert table.cells.y.tolist() == ["Yes", "No"]


def test_a_title_that_names_the_columns_is_not_the_header(read):
    assert values(read("y,t\n" + HEADER + "".join(LINES))) == FRAME.to_dict("list")


@pytest.mark.parametrize(
    "first",
    [
        "n/k,n/k,Lyon,n/k,n/k",
        "n/k,n/k,Rome,1,2.5",
        "n/k,,,,",
        "NA,unknown,Rome,,",
        "skip,skip,Rome,,",
        "30 years,5 EUR,Rome,,",
    ],
)
def test_a_first_row_with_slips_or_gaps_is_still_a_row(read, first):
    table = read(HEADER + first + "\n" + "".join(LINES), missing=("skip",))
    assert len(table.cells) == len(FRAME) + 1
