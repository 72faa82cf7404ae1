import datetime
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xlsxwriter

import srb_cli
from tests.tables.reading import notices_of, read_table
from tests.tables.saved.sheets import DATA, DATES, TIMES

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


def edit(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, change(content.decode()) if name.endswith("sheet1.xml") else content)
    return path


SPELLINGS = {
    "plain": str,
    "prefixed": lambda xml: re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
    "no addresses": lambda xml: re.sub(r' r="\w+"', "", xml),
    "indented": lambda xml: xml.replace("><", ">\n  <").replace('"', "'"),
}


@pytest.mark.parametrize("spelling", SPELLINGS.values(), ids=SPELLINGS)
def test_formulas_that_were_never_computed(book, spelling):
    def change(sheet):
        sheet.write_formula("B2", "=1+1", None, 2)
        sheet.set_row(2, options={"hidden": True})

    path = edit(book([*ROWS, ["=A2*2", 4]], change), spelling)
    with pytest.raises(srb_cli.InputError, match=r"'x' .* never been computed"):
        srb_cli.fit(path)
    result = srb_cli.fit(path, formula="y ~ 1", resamples=2)
    assert result.coefficients[0].estimate == pytest.approx(16 / 5)
    assert "1 row (in row 3) hidden" in result.warnings[0].message


def test_a_zero_among_other_results_is_doubted(book):
    path = book([*ROWS, ["=A2*2", 4]], lambda sheet: sheet.write_formula("A2", "=1+1", None, 2))
    assert read_table(path)["x"] == [2, 2.345, 3.456, 4.567, 0]
    assert warnings_of(path) == ["sheet_formulas"]


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!"])
def test_newer_errors_are_missing_values(book, error):
    path = book(ROWS, lambda sheet: sheet.write_formula("A3", "=1/0", None, "#DIV/0!"))
    assert read_table(edit(path, lambda xml: xml.replace("#DIV/0!", error)))["x"] == [1.234, None, 3.456, 4.567]
    assert warnings_of(path) == ["sheet_errors"]


def test_a_tables_totals_row_needs_no_formula(book):
    def change(sheet):
        sheet.add_table("A1:B6", {"total_row": True, "columns": [{"header": "x"}, {"header": "y"}]})
        sheet.write_row("A6", [2.9, 2.75])

    assert read_table(book(ROWS, change))["y"] == [1, 3, 2, 5]


def test_totals_that_were_filled_to_the_right(book):
    """Excel writes such a formula once."""
    path = book([["year", "x", "y"], *([2024, *row] for row in ROWS[1:]), [2024, "=SUM(B2:B5)", "=C"]])
    shared = '<f t="shared" si="0"'
    edit(path, lambda xml: xml.replace("<f>C</f>", f"{shared}/>").replace("<f>", f'{shared} ref="B6:C6">'))
    assert read_table(path)["y"] == [1, 3, 2, 5]


def test_early_dates_in_a_workbook_from_a_mac(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "t.xlsx", {"date_1904": True}) as workbook:
        workbook.add_worksheet().write_column("A1", ["day", -365, 366], workbook.add_format({"num_format": 14}))
    assert read_table(path)["day"] == [datetime.datetime(1903, 1, 1), datetime.datetime(1905, 1, 1)]


def warnings_of(path, **options):
    return [notice.code for notice in notices_of(path, **options).warnings]


@pytest.fixture(params=["xlsx", "xls", "ods"])
def saved(request):
    return Path(__file__).parent / "saved" / f"sheets.{request.param}"


@pytest.mark.parametrize("sheet", ["averages", "above", "subtotals", "table"])
def test_rows_of_totals_are_left_out(saved, sheet):
    if (saved.suffix, sheet) == (".xls", "table"):
        pytest.skip("LibreOffice cannot save these formulas as xls.")
    assert read_table(saved, sheet=sheet) == DATA
    assert warnings_of(saved, sheet=sheet) == ["totals_row"]


def test_other_formulas_are_data(saved):
    assert read_table(saved, sheet="linked") == read_table(saved, sheet="filled") == DATA
    assert read_table(saved, sheet="running") == {"n": [1, 2, 3, 4, 5, 6], "y": DATA["y"]}
    assert warnings_of(saved, sheet="linked") == warnings_of(saved, sheet="running") == []
    assert "row 5 that sums up" in notices_of(saved, sheet="filled").warnings[0].message


def test_hidden_cells_and_errors(saved):
    result = srb_cli.fit(saved, sheet="hidden", exclude="g", resamples=2)
    assert [each.estimate for each in result.coefficients] == pytest.approx(np.polyfit(DATA["x"], DATA["y"], 1)[::-1])
    assert "hides: 'helper'" in str(result.notes) and "1 row (in row 4) hidden" in result.warnings[0].message
    assert read_table(saved, sheet="hidden")["helper"] == [x**2 for x in DATA["x"]]
    assert read_table(saved, sheet="errors")["x"] == [*DATA["x"][:4], None, None]
    assert "1 cell (in row 6)" in notices_of(saved, sheet="errors").warnings[0].message


@pytest.mark.parametrize(
    ("sheet", "names"), [("heading", "g x y"), ("years", "g 2023 2024"), ("wide", "g x y u v"), ("units", "g x y")]
)
def test_a_heading_of_two_rows(saved, sheet, names):
    table = read_table(saved, sheet=sheet)
    assert (list(table), list(table.values())[:3]) == (names.split(), list(DATA.values()))
    assert "merged_cells" not in warnings_of(saved, sheet=sheet)


def test_times_are_days_and_early_dates_are_dates(saved):
    days = [datetime.datetime(1899, 12, 30) + datetime.timedelta(days) for days in DATES]
    assert read_table(saved, sheet="times") == {"clock": TIMES, "duration": TIMES, "day": days}


def test_a_sheet_without_a_workbook(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,2\n")
    assert notices_of(tmp_path / "t.csv", sheet="Data").warnings[0].code == "unused_option"
