"""What is settled once for a table holds for all its files and rows, and different values stay different."""

import datetime
import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import srb_cli
from srb_cli.common.notices import Notices
from tests.support import warning_codes
from tests.tables.reading import notices_of, opened, read_table, write_files


def column(*cells, delimiter=","):
    return f"x{delimiter}y\n" + "".join(f'"{cell}"{delimiter}{row % 7}\n' for row, cell in enumerate(cells))


def frame(*labels):
    return pl.DataFrame({"x": list(labels) * 10, "y": np.sin(np.arange(10 * len(labels)))})


def terms(result):
    return [each.term for each in result.coefficients[1:]]


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (column("1,234"), column("2,5"), [1.234, 2.5]),
        (column("1.234", delimiter=";"), column("2,5", delimiter=";"), [1234, 2.5]),
        (column("1,5", delimiter=";"), column("2.5", "1.234"), [1.5, 2.5, 1.234]),
        (column("01/02/2024"), column("13/02/2024"), [datetime.datetime(2024, 2, day) for day in (1, 13)]),
    ],
)
def test_one_file_settles_another(tmp_path, first, second, expected):
    write_files(tmp_path, {"a.csv": first, "b.csv": second})
    assert read_table(tmp_path)["x"] == expected
    assert sorted(read_table([tmp_path / "b.csv", tmp_path / "a.csv"])["x"]) == sorted(expected)


def test_files_that_disagree_settle_nothing(tmp_path):
    with pytest.raises(srb_cli.InputError, match=r"c\.csv.*--decimal"):
        read_table(write_files(tmp_path, {"a.csv": column("1,5"), "b.csv": column("1.5"), "c.csv": column("1,234")}))


@pytest.mark.parametrize("cells", [("5%", "6"), ("$5", "€6")])
def test_signs_that_differ_between_files(tmp_path, cells):
    write_files(tmp_path, {"a.csv": column(cells[0]), "b.csv": column(cells[1])})
    assert [warning.code for warning in notices_of(tmp_path).warnings] == ["doubtful_values"]


@pytest.mark.parametrize(
    ("usual", "late", "message"),
    [
        (["5%"], "6", "no percent sign"),
        (["5"], "6%", "a percent sign"),
        ([""], "6%\t1\n7", "percent sign"),
        (["$5"], "6 €", "currency"),
        (["5"], "1,234", "--decimal"),
        (["13/01/2024"], "13/01/24", "two-digit year"),
        (["T", "F"], "N", "not a boolean"),
    ],
)
def test_a_late_value_in_another_style(tmp_path, usual, late, message):
    blanks = "\t1\n" * 2000 if usual == [""] else ""
    text = "x\ty\n" + blanks + "".join(f"{cell or '5%'}\t1\n" for cell in usual) * 2500 + f"{late}\t1\n"
    with pytest.raises(srb_cli.InputError, match=message):
        read_table(write_files(tmp_path, {"t.tsv": text}))


def test_zeros_and_markers_need_no_percent_sign(tmp_path):
    write_files(tmp_path, {"t.csv": column(*["5%"] * 2100, "0", "-999")})
    assert read_table(tmp_path, na=[-999])["x"][-3:] == [0.05, 0, None]


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_text_in_one_file_and_numbers_in_another(tmp_path, order):
    frame("01", "02").write_parquet(tmp_path / "a")
    frame(1, 3).write_parquet(tmp_path / "b")
    files = [tmp_path / name for name in order]
    result = srb_cli.fit(files)
    assert (terms(result), warning_codes(result)) == (["x"], ["mixed_types"])
    result = srb_cli.fit(files, categorical="x")
    assert (terms(result), warning_codes(result)) == (["x[02]", "x[3]"], [])
    assert result.coefficients[0].estimate == pytest.approx(frame(1, 2)["y"][::2].mean())


def test_codes_that_only_one_file_pads(tmp_path):
    write_files(tmp_path, {"a.csv": column(*["01", "10"] * 9), "b.csv": column(*["1", "10"] * 9)})
    result = srb_cli.fit(tmp_path, categorical="x")
    assert (terms(result), warning_codes(result)) == (["x[1]", "x[10]"], ["similar_levels"])
    with opened(tmp_path, notices := Notices()) as table:
        table.check_leading_zeros("x")
        table.check_leading_zeros("y")
    assert [warning.code for warning in notices.warnings] == ["padded_codes"]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["Y", "N", "0", "T"], ["N", "T", "Y"]),
        (["on", "off", "no"], ["off", "on"]),
        (["T", "F", "true", "FALSE"], ["TRUE"]),
        (["F", "N"], ["N"]),
        (["T", "F", "1"], ["F", "T"]),
        (["yes", "YES", "yes", "No"], ["yes"]),
        (["1E2", "100", "2.0", "2"], ["100", "1E2"]),
    ],
)
def test_only_spellings_of_one_value_are_merged(labels, expected):
    assert terms(srb_cli.fit(frame(*labels), categorical="x")) == [f"x[{label}]" for label in expected]


@pytest.mark.parametrize(
    ("fitted", "new", "places"),
    [
        (["1.1", "1.2"], ["1.10", "1.2"], [None, 1]),
        (["1.10", "1.2"], ["1.1", "1.10"], [None, 0]),
        (["1.10", "1.2"], [1.1, 1.2], [0, 1]),
        (["1", "2"], ["01", "2.0"], [None, 1]),
        (["N", "Y"], ["y", "0", "T"], [1, None, None]),
        (["F", "T"], ["T", "N"], [1, None]),
        ([False, True], ["yes", "no"], [1, 0]),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_new_level_is_not_scored_as_an_old_one(fitted, new, places):
    data = frame(*fitted)
    means = [pytest.approx(data["y"][place::2].mean()) for place in range(2)]
    scored = srb_cli.predict(srb_cli.fit(data, categorical="x"), pl.DataFrame({"x": new}))
    assert scored["prediction"].to_list() == [None if place is None else means[place] for place in places]


def test_categories_are_levels_and_keep_their_order(tmp_path):
    arms = pd.Categorical(["case", "control"] * 15, ["control", "case"])
    data = pd.DataFrame({"x": pd.Categorical([1, 2, 3] * 10), "arm": arms, "y": np.sin(np.arange(30))})
    data.to_parquet(tmp_path / "t.parquet")
    for source in (data, pa.Table.from_pandas(data), tmp_path / "t.parquet"):
        assert terms(srb_cli.fit(source, predictors="x", where="x <> '2'")) == ["x[3]"]
        with opened(source) as table:
            assert table.category_orders["arm"] == ["control", "case"]
    with opened(frame("a", "b").cast({"x": pl.Enum(["b", "a"])})) as table:
        assert table.category_orders == {"x": ["b", "a"]}


@pytest.mark.parametrize("code", ["PC {}", "V{}.1", "{}A"])
def test_codes_among_numbers_are_identifiers(tmp_path, code):
    cells = [code.format(row) if row % 4 == 0 else row for row in range(100, 160)]
    result = srb_cli.fit(write_files(tmp_path, {"t.csv": column(*cells)}))
    assert terms(result) == [] and "identifiers: 'x'" in str(result.notes)


@pytest.mark.parametrize("word", ["<{}", "{} kg", "about {}"])
def test_remarks_among_numbers_are_reported(tmp_path, word):
    cells = [word.format(row) if row % 4 == 3 else row for row in range(100, 160)]
    with pytest.raises(srb_cli.InputError, match="is not a number"):
        srb_cli.fit(write_files(tmp_path, {"t.csv": column(*cells)}))


def test_markers(tmp_path):
    write_files(tmp_path, {"t.csv": column(".A", "._", ".z", "-999.0", "1", "2")})
    assert read_table(tmp_path, na=[-999])["x"] == [None, None, None, None, 1, 2]
    assert read_table(pl.DataFrame({"x": pl.Series([-99.9, 1], dtype=pl.Float32)}), na=-99.9) == {"x": [None, 1]}


def test_the_choices_made(tmp_path):
    write_files(tmp_path, {"t.csv": column("1,5", delimiter=";").encode("utf-16")})
    with opened(tmp_path, na=[-999], header=True) as table:
        assert json.loads(json.dumps(table.reading_choices())) == {
            "delimiter": ";", "decimal": ",", "encoding": "utf-16", "skip_rows": 0, "header": True,
            "na": ["-999"], "not_na": [], "flagged": ["header", "na"],
        }  # fmt: skip
