import csv
import gzip
import io

import numpy as np
import polars as pl
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srb_cli
from srb_cli.tables.text import records
from tests.support import assert_same_fit, mixed_table, read_table, warning_codes

TABLE = mixed_table(60).select(
    price=(pl.col("a") * 1500 - 3000).round(2),
    share=(pl.col("b") / 10).round(3),
    town=pl.col("region").replace({"east": "Malmö", "north": 'Big "N"; or, not'}),
    flag=pl.col("kind") == "p",
    y=pl.when(pl.col("firm") > 2).then(pl.col("real").round(4)),
)
CLEAN = srb_cli.fit(TABLE, resamples=20)
DIALECTS = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "compression": st.sampled_from([None, "gzip", "zstd"]),
        "delimiter": st.sampled_from(",;\t| "),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "marks": st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")]),
        "currency": st.sampled_from(["{}", "${}", "{} €"]),
        "missing": st.sampled_from(["NA", "N/A", "NaN", "NULL", "#N/A", ".", "?", ""]),
        "truths": st.sampled_from([("FALSE", "TRUE"), ("false", "true"), ("F", "T")]),
        "above": st.sampled_from([[], ["Sales report", ""], ["# exported", "# by a script"], ["sep={}"]]),
        **dict.fromkeys(["percent", "minus", "padded", "row_names", "empty_rows", "empty_columns"], st.booleans()),
    }
)


def write(dialect):
    decimal, group = dialect["marks"]
    blanks, unicode = dialect["delimiter"] == " ", dialect["encoding"] != "cp1252"

    def number(value, places):
        text = f"{value:,.{places}f}".translate({ord(","): group, ord("."): decimal})
        return text.replace("-", "\u2212") if dialect["minus"] and unicode else text

    rows = [TABLE.columns]
    for price, share, town, flag, y in TABLE.iter_rows():
        share = number(100 * share, 1) + "%" if dialect["percent"] else number(share, 3)
        y = (dialect["missing"] or "NA" * blanks) if y is None else number(y, 4)
        rows.append([dialect["currency"].format(number(price, 2)), share, town, dialect["truths"][flag], y])
    if dialect["padded"]:
        rows = [[f" {cell} " for cell in row] for row in rows]
    if dialect["row_names"]:
        rows = [[str(place)] * bool(place or not blanks) + row for place, row in enumerate(rows)]
        rows[0] = TABLE.columns if blanks else ["", *rows[0][1:]]
    if dialect["empty_columns"] and not blanks:
        rows = [[*row, "", ""] for row in rows]
    if dialect["empty_rows"]:
        rows = [*rows[:9], [], *rows[9:], [""] * len(rows[0]) * (not blanks), []]
    text = io.StringIO()
    text.writelines(line.format(dialect["delimiter"]) + dialect["line_end"] for line in dialect["above"])
    writer = csv.writer(
        text, delimiter=dialect["delimiter"], lineterminator=dialect["line_end"], quoting=dialect["quoting"]
    )
    writer.writerows(rows)
    content = text.getvalue().encode(dialect["encoding"])
    if dialect["compression"] == "zstd":
        return pyarrow.compress(content, "zstd", asbytes=True)
    return gzip.compress(content) if dialect["compression"] else content


@settings(max_examples=200)
@given(DIALECTS)
def test_any_dialect_gives_the_same_fit(tmp_path_factory, dialect):
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(write(dialect))
    assert_same_fit(srb_cli.fit(path, resamples=20), CLEAN)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ('a,b\n1,"x ""y"" z"\n2,""\n', {}, {"a": [1, 2], "b": ['x "y" z', None]}),
        ('a,b\r\n1,"two\r\nlines"\r\n2,one', {}, {"a": [1, 2], "b": ["two\r\nlines", "one"]}),
        ('a,b\n1,5" nail\n2,6" nail\n', {}, {"a": [1, 2], "b": ['5" nail', '6" nail']}),
        ('"a" "b"\n"1" 1.5 "x \\"y\\""\n"2" 2.5 "z"\n', {}, {"column_1": [1, 2], "a": [1.5, 2.5], "b": ['x "y"', "z"]}),
        ("   a      b\n 1.5     20\n12.5      3\n", {}, {"a": [1.5, 12.5], "b": [20, 3]}),
        ('a,b\n"1,234",(5.5)\n"12,345",6\n', {}, {"a": [1234, 12345], "b": [-5.5, 6]}),
        ("a;b\n1,234;1\n2,5;2\n", {}, {"a": [1.234, 2.5], "b": [1, 2]}),
        ("a;b\n1,234;1\n2,500;2\n", {"decimal": "."}, {"a": [1234, 2500], "b": [1, 2]}),
        ("1.5,2\n3.5,4\n", {}, {"column_1": [1.5, 3.5], "column_2": [2, 4]}),
        ("k,l\nm,n\n", {"header": False}, {"column_1": ["k", "m"], "column_2": ["l", "n"]}),
        ("x, x ,y\n1,2,3\n", {}, {"x": [1], "x.1": [2], "y": [3]}),
        ("p,q\na,b\n1,2\n", {"skip_rows": 1}, {"a": [1], "b": [2]}),
        ("a:b\n1:2\n", {"delimiter": ":"}, {"a": [1], "b": [2]}),
        ("a,b\n1,Омск\n".encode("cp1251"), {"encoding": "cp1251"}, {"a": [1], "b": ["Омск"]}),
        ("a,b\n-999,NA\n2,EU\n", {"na": "-999", "not_na": "NA"}, {"a": [None, 2], "b": ["NA", "EU"]}),
        ("a,b\n $-   ,1\n $  12.50 ,2\n", {}, {"a": [0, 12.5], "b": [1, 2]}),
        (" a | b\n---+---\n 1 | k\n 2 | l\n 3 | k\n(3 rows)\n\n", {}, {"a": [1, 2, 3], "b": ["k", "l", "k"]}),
        ("a,b\n---,---\n1,2\n3,4\n\n(2 rows affected)\n", {}, {"a": [1, 3], "b": [2, 4]}),
        ("a,b\nk,1\nl,2\nTotal,3\n", {}, {"a": ["k", "l"], "b": [1, 2]}),
    ],
)
def test_the_values_read(saved, text, options, expected):
    assert read_table(saved(text), **options) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y\n1,234;1\n2,500;2\n3,125;4\n", "--decimal"),
        ("x,y\n1,2\n2,3\n3,5\n4\n", "line 5 .* has 1 field "),
        ("x,y\n1,2\n2,3,4\n3,5\n4,1\n", "line 3 .* has 3 fields"),
        ("x,y\n1,2\n2\n3,5,6\n4,1\n5,2\n", "line 3 .* has 1 field "),
        ("x,y\n1,2\n2,3\n3O,5\n4,1\n", "'x', line 4 .*'3O'"),
        ('x,y\n1,2\n2,3\n3,"5\n4,1\n', "line 4 .* never closed"),
        ("x,y\n1,2\n2,3\nx,y\n4,1\n", "header is repeated on line 4"),
        ("", "no rows"),
        ("x,y\n", "no rows"),
        (b"PK\x03\x04rest", "workbook"),
        (gzip.compress(b"x,y\n" + b"1,2\n" * 99)[:-9], "cut short"),
        (b"PAR1 and no more", "damaged"),
        (b"x,y\n" + b"1" * 9 * 2**20, "longer than the limit"),
    ],
    ids=range(13),
)
def test_a_fault_is_named(saved, text, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.fit(saved(text))


def long_table(last):
    return "x,y\n" + "".join(f"{row % 97},{row % 13}\n" for row in range(200_000)) + last


def test_a_decimal_after_many_integers(saved):
    assert read_table(saved(long_table("1.5,2\n")))["x"][-2:] == [199_999 % 97, 1.5]


def test_a_word_after_many_numbers(saved):
    with pytest.raises(srb_cli.InputError, match=r"'y', line 200,002 .*'none yet'"):
        srb_cli.fit(saved(long_table("1,none yet\n")), memory="4MB")


def test_line_breaks_inside_quotes_across_many_pieces(saved):
    frame = pl.DataFrame({"x": np.arange(20_000), "note": ['a,\n1,"b"\n2', "c"] * 10_000})
    assert read_table(saved(frame.write_csv()), memory="1MB") == frame.to_dict(as_series=False)


def test_an_unknown_code_page_keeps_its_levels_apart(saved):
    rows = "".join(f"{['ЃЃЃЃ', 'ЏЏЏЏ'][row % 2]},{row % 7}\n" for row in range(30))
    result = srb_cli.fit(saved(f"town,y\n{rows}".encode("cp1251")))
    assert (len(result.coefficients), warning_codes(result)) == (2, ["encoding"])


@pytest.mark.parametrize(
    ("cells", "options", "code"),
    [
        (["03/15/55", "03/15/90"], {}, "doubtful_values"),
        (["74%", "12"], {}, "doubtful_values"),
        (["$74", "€12"], {}, "doubtful_values"),
        (["1.1", "1.10"], {"categorical": "x"}, "similar_levels"),
    ],
)
def test_values_that_may_not_mean_what_they_seem(saved, cells, options, code):
    rows = "".join(f"{cells[row % 2]},{row % 7}\n" for row in range(30))
    result = srb_cli.fit(saved("x,y\n" + rows), predictors="x", **options)
    assert (len(result.coefficients), warning_codes(result)) == (2, [code])


def test_the_century_of_a_short_year(saved):
    assert [day.year for day in read_table(saved("x,y\n03/15/69,1\n03/15/70,2\n"))["x"]] == [2069, 1970]


def test_an_unlabelled_row_of_totals_is_warned_of(saved):
    rows = "".join(f"{row % 5},{row}\n" for row in range(30))
    assert "totals_row" in warning_codes(srb_cli.fit(saved(f"x,y\n{rows}60,435\n")))


def test_doubts_are_warned_of(saved):
    rows = "".join(f"{row},{['EU', 'NA', 'AS'][row % 3]},{['Big', 'big'][row % 2]},{row % 7}\n" for row in range(60))
    result = srb_cli.fit(saved("x,region,size,y\n" + rows))
    assert warning_codes(result) == ["many_missing", "na_may_be_level", "similar_levels"]
    assert result.data.missing_by_column == {"region": 20}


@settings(max_examples=200)
@given(st.lists(st.sampled_from(["a", ",", "\n", "\r\n", '"a\nb",', '"""",', '"', "\r"]), min_size=1, max_size=20))
def test_a_scan_is_the_sum_of_those_of_its_parts(tmp_path_factory, parts):
    (path := tmp_path_factory.getbasetemp() / "survey.csv").write_bytes(text := "".join(parts).encode())
    with pytest.MonkeyPatch.context() as patch:
        whole = records.scan(span := records.Span(str(path), 0, len(text)), ",", 0)
        patch.setattr(records, "WINDOW", 1)
        assert vars(records.scan(span, ",", 0)) == vars(whole)
