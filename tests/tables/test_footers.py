"""Where the rows of a text table begin and end."""

import pytest

import srb_cli
from tests.tables.reading import notices_of, read_table, write_files

NUMBERS = "x,y\n" + "".join(f"{row},{row / 2}\n" for row in range(12))
LABELLED = "k,x,y\n" + "".join(f"{'ab'[row % 2]},{row},{row / 2}\n" for row in range(12))


@pytest.fixture
def saved(tmp_path):
    return lambda text: write_files(tmp_path, {"t.csv": text}) / "t.csv"


@pytest.mark.parametrize("table", [NUMBERS, LABELLED])
@pytest.mark.parametrize(
    "footer",
    [
        "\nSource: own survey\nExtracted 3 May\n",
        "Source: ONS, 2020",
        "Figures are provisional,,\n,,\n",
        '\n"Revised, see the notes"\n1) Without Wales\n',
        "# end of export\r\n",
        "(12 rows)\n",
        '\n"Notes: one\ntwo"\n',
        pytest.param('"---"\n' + "A caveat of some words\n" * 80, id="long"),
        "\nDisclaimer\n\n* estimated\n",
    ],
)
def test_a_footer_is_skipped_and_named(saved, table, footer):
    assert read_table(saved(table + footer))["x"] == list(range(12))
    assert [note.code for note in notices_of(saved(table + footer)).notes] == ["footer"]


def test_a_source_above_the_table_is_no_footer(saved):
    details = "Site,Leeds\nOwner,us\nKind,trial\nState,done\nSource: survey\n\n"
    assert read_table(saved(details + LABELLED))["x"] == list(range(12))


def test_totals_above_a_footer(saved):
    assert read_table(saved(LABELLED + "Total,66,33\n\nSource: us\n"))["x"] == list(range(12))


@pytest.mark.parametrize("last", ["a", "ab", "a,12", "\nb,12\n", "New York,12\n", "\na,twelve,six\n"])
def test_a_broken_last_row_is_no_footer(saved, last):
    with pytest.raises(srb_cli.InputError, match=r"line 1[45]"):
        read_table(saved(LABELLED + last))


@pytest.mark.parametrize("second", [",[kg],[m]", "Kind,Weight,Height", ",%,", "Kind,Weight,Height\n,kg,1/s"])
def test_units_and_labels_under_the_header(saved, second):
    path = saved(LABELLED.replace("\n", f"\n{second}\n", 1))
    assert read_table(path) == {"k": ["a", "b"] * 6, "x": list(range(12)), "y": [row / 2 for row in range(12)]}
    assert {note.code for note in notices_of(path).notes} == {"second_header"}


@pytest.mark.parametrize("first", ["a,low,high", "c,3O,1", "c,<5,<5"])
def test_a_mistyped_first_row_is_no_header(saved, first):
    with pytest.raises(srb_cli.InputError, match="line 2 "):
        read_table(saved(LABELLED.replace("\n", f"\n{first}\n", 1)))


@pytest.mark.parametrize("header", ["k,2019,2021", "k,2020,2010", ",1990,2000"])
@pytest.mark.parametrize("title", ["", "Harvests\n\n", "Harvests,by year,\n"])
def test_years_as_names(saved, header, title):
    assert read_table(saved(title + LABELLED.replace("k,x,y", header)))[header[-9:-5]] == list(range(12))


def test_years_under_a_header(saved):
    assert notices_of(saved(LABELLED.replace("\n", "\n,2019,2021\n", 1))).warnings[0].code == "doubtful_header"


def test_years_as_values(saved):
    assert read_table(saved("1990,1995\n1991,1999\n1980,2001\n1985,1986\n"))["column_1"] == [1990, 1991, 1980, 1985]


def test_text_without_a_header(saved):
    rows = [["red", "blue"][row % 2] + "," + ["yes", "no", "maybe"][row % 3] for row in range(30)]
    assert read_table(saved("\n".join(rows)))["column_1"] == ["red", "blue"] * 15
    assert notices_of(saved("\n".join(rows))).warnings[0].code == "no_header"
    assert read_table(saved("\n".join(["colour,vote", *rows])))["colour"] == ["red", "blue"] * 15
    assert notices_of(saved("\n".join(["red,vote", *rows]))).warnings[0].code == "doubtful_header"
    with pytest.raises(srb_cli.InputError, match="header is repeated on line 32"):
        read_table(saved("\n".join(["colour,vote", *rows] * 2)))


@pytest.mark.parametrize(("delimiter", "end"), [(",", "\n"), ("\t", "\r\n"), (";", "\r")])
@pytest.mark.parametrize("marks", [('"', '"'), ('"big', '12"')])
@pytest.mark.parametrize("gap", [1, 5])
def test_rows_between_lone_quotes(saved, delimiter, end, marks, gap):
    labels = ["k", "l", marks[0], *["k"] * (gap - 1), marks[1], *"klklkl"]
    lines = ["x,item,y", *(f"{row},{label},{row}" for row, label in enumerate(labels))]
    with pytest.raises(srb_cli.InputError, match=f"lone quotes join {gap + 1} rows .* line 4 "):
        read_table(saved(end.join(lines).replace(",", delimiter)))


def test_an_address_of_two_lines(saved):
    assert read_table(saved("x,to\n" + '1,"2 High St\nLeeds, UK"\n' * 3))["to"] == ["2 High St\nLeeds, UK"] * 3


@pytest.mark.parametrize(
    ("row", "warned"), [("East Total,7.5", True), ("Average,2.5", True), ("Total loss,7.25", False)]
)
def test_a_subtotal_that_is_no_formula_gets_a_warning(tmp_path, row, warned):
    (tmp_path / "t.csv").write_text(f"g,y\nEast,1.5\nEast,2\nEast,4\n{row}\nWest,3\nWest,1\n")
    assert [each.code for each in notices_of(tmp_path / "t.csv").warnings] == ["totals_row"] * warned
