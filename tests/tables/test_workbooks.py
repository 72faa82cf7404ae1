import datetime

import pytest
import xlsxwriter

import srb_cli
from tests.tables.reading import notices_of, read_table

ROWS = [["x", "y"], [1.234, 1], [2.345, 3], [3.456, 2], [4.567, 5]]


@pytest.fixture
def book(tmp_path):
    def save(sheets, change=lambda sheet: None):
        with xlsxwriter.Workbook(path := tmp_path / "book.xlsx", {"default_date_format": "dd/mm/yy"}) as workbook:
            for name, rows in (sheets if isinstance(sheets, dict) else {"Data": sheets}).items():
                sheet = workbook.add_worksheet(name)
                for place, row in enumerate(rows):
                    sheet.write_row(place, 0, row)
            change(sheet)
        return path

    return save


def test_several_sheets_need_a_choice(book):
    sheets = {"Data": ROWS, "1": [["z"], [7]], "Blank": []}
    with pytest.raises(srb_cli.InputError, match=r"'Data', '1', 'Blank'. Choose one with --sheet"):
        read_table(path := book(sheets))
    assert read_table(path, sheet="data")["y"] == [1, 3, 2, 5]
    assert read_table(path, sheet="1") == read_table(path, sheet=2) == {"z": [7]}
    for sheet, message in (("Dta", "Did you mean 'Data'"), ("Blank", "is empty")):
        with pytest.raises(srb_cli.InputError, match=message):
            read_table(path, sheet=sheet)


def test_a_hidden_sheet_is_passed_over(book):
    path = book({"Data": ROWS, "Lists": [["z"], [7]]}, lambda sheet: sheet.hide())
    assert list(read_table(path)) == ["x", "y"]
    assert "'Lists'" in notices_of(path).notes[0].message


def test_cells_keep_their_values(book):
    times = [datetime.datetime(1931, 2, 1), datetime.datetime(2024, 1, 2, 3, 4, 5)]
    numbers = [1.5e-9, 1.5e20]
    path = book([["when", "body\nmass", "ok"], *map(list, zip(times, numbers, [True, False], strict=True))])
    expected = {"when": times, "body mass": numbers, "ok": [True, False]}
    assert read_table(path) == read_table(path, decimal=",") == expected


def test_numbers_stored_as_text_do_not_change_true_ones(book):
    path = book([[*row, text] for row, text in zip(ROWS, ["t", "1,5", "2,25", "3,5", "4,5"], strict=True)])
    assert srb_cli.fit(path, formula="x ~ 1", resamples=2).coefficients[0].estimate == pytest.approx(2.9005)
    with pytest.raises(srb_cli.InputError, match="--decimal ,"):
        read_table(path)
    table = read_table(path, decimal=",")
    assert (table["x"], table["t"]) == ([1.234, 2.345, 3.456, 4.567], [1.5, 2.25, 3.5, 4.5])


def test_a_point_in_text_is_not_guessed_at(book):
    path = book(rows := [["x", "y"], ["1.400", 1], [719, 3], ["2.227", 2], [80.5, 5]])
    with pytest.raises(srb_cli.InputError, match=r"'1\.400' could have"):
        srb_cli.fit(path)
    assert read_table(path, decimal=",")["x"] == [1400, 719, 2227, 80.5]
    assert srb_cli.fit(book([*rows, ["1.25", 4]]), resamples=2).data.rows_used == 5


def test_a_comma_elsewhere_says_nothing_of_a_workbook(book, tmp_path):
    (tmp_path / "t.csv").write_text('x,y\n"1,5",1\n"2,5",2\n')
    assert read_table([book(ROWS), tmp_path / "t.csv"])["x"] == [1.234, 2.345, 3.456, 4.567, 1.5, 2.5]
    with pytest.raises(srb_cli.InputError, match="'1,400' could have"):
        read_table(book([*ROWS, ["1,400", 1]]))


def test_a_fault_is_placed_by_its_row(book):
    with pytest.raises(srb_cli.InputError, match=r"'x', line 8 of .*book.xlsx.*'3O'"):
        read_table(book([[], ["A title\nof two lines"], *ROWS, ["3O", 1], *ROWS[1:]]))


@pytest.mark.parametrize(
    ("code", "change"),
    [
        ("totals_row", lambda sheet: sheet.write_row(5, 0, ["Total", 11])),
        ("sheet_errors", lambda sheet: sheet.write_formula("A3", "=1/0", None, "#DIV/0!")),
        ("sheet_formulas", lambda sheet: sheet.write_formula("A3", "=1+1", None, "")),
        ("hidden_rows", lambda sheet: sheet.set_row(2, options={"hidden": True})),
        ("merged_cells", lambda sheet: sheet.merge_range("C2:C3", "a")),
        (None, lambda sheet: sheet.write_formula("A3", "=NA()", None, "#N/A")),
        (None, lambda sheet: sheet.write_formula("A3", "=1+1", None, 2)),
    ],
)
def test_what_a_sheet_hides_is_told(book, code, change):
    assert [notice.code for notice in notices_of(book(ROWS, change)).warnings] == [code] * bool(code)


def test_formulas_that_were_never_computed(book):
    with pytest.raises(srb_cli.InputError, match="never been computed"):
        read_table(book([*ROWS, ["=A2*2", 4]]))


def test_a_sheet_without_a_workbook(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,2\n")
    assert notices_of(tmp_path / "t.csv", sheet="Data").warnings[0].code == "unused_option"
