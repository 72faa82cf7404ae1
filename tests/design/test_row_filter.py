import datetime

import polars as pl
import pytest
from polars import col

import srb_cli
from tests.support import assert_same_fit, mixed_table

TABLE = mixed_table().with_columns(
    pl.when(col("firm") > 3).then("b").alias("my b"),
    end=4,
    urban=col("kind") == "p",
    start=(19_000 + 10 * col("firm")).cast(pl.Date),
    code="0" + col("month").cast(str),
    note=col("region").replace({"west": "urban = 'TRUE' & more"}),
)
CONDITIONS = {
    "a > 2.5": col("a") > 2.5,
    "firm / 4 >= 5.5": col("firm") >= 22,
    "firm % 2 = 0 AND NOT (month = 2.0)": (col("firm") % 2 == 0) & (col("month") != 2),
    "region IN ('east', 'west')": col("region") != "north",
    "month NOT IN (1, 2)": col("month") > 2,
    "A between 2 and 4": col("a").is_between(2, 4),
    "a > 2 & b < 5 | month == 1": (col("a") > 2) & (col("b") < 5) | (col("month") == 1),
    "region LIKE '%st' AND abs(a - 3) < 1": (col("region") != "north") & col("a").is_between(2, 4),
    '"my b" IS NULL': col("firm") <= 3,
    '"my b" < 5': (col("firm") > 3) & (col("b") < 5),
    "(a > 3) = (b > 5)": (col("a") > 3) == (col("b") > 5),
    "not (a > 3 or b > 5) or (a > 4) and (b > 6)": (col("a") <= 3) & (col("b") <= 5) | (col("a") > 4) & (col("b") > 6),
    'NOT ("my b" < 5 AND a > 3)': (col("a") <= 3) | (col("firm") > 3) & (col("b") >= 5),
    "a BETWEEN 2 AND end AND b > 5": col("a").is_between(2, 4) & (col("b") > 5),
    "urban": col("urban"),
    "urban != 'TRUE'": ~col("urban"),
    "1 = urban": col("urban"),
    "urban = false": ~col("urban"),
    "start >= '2022-06-01'": col("start") >= datetime.date(2022, 6, 1),
    "EXTRACT(year FROM start) = 2022": col("start").dt.year() == 2022,
    "code IN ('01', '02')": col("month") < 3,
    "note = 'urban = ''TRUE'' & more'": col("region") == "west",
}


@pytest.fixture(scope="module", params=["csv", "parquet"])
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("where") / f"table.{request.param}"
    getattr(TABLE, f"write_{request.param}")(path)
    return path


@pytest.mark.parametrize("condition", CONDITIONS)
def test_the_rows_that_pass(path, condition):
    options = {"formula": "real ~ years", "resamples": 10}
    expected = srb_cli.fit(TABLE.filter(CONDITIONS[condition]), **options)
    assert_same_fit(srb_cli.fit(path, where=condition, **options), expected)


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("start > 2022-01-01", "is a date"),
        ("start BETWEEN 2021 AND 2023", "is a date"),
        ("urban = 'maybe'", "TRUE or FALSE"),
        ("a > avg(a)", "row by row"),
        ("0 < abs(a) <= 1", "chains"),
        ("a > 0 b", "cannot be read"),
        ("a > 0 AS b", "cannot be read"),
        ("a > 0) OR (b > 0", "partner"),
        ("a > 0" + " + 1" * 900, "limit"),
        ("(" * 900 + "a > 0" + ")" * 900, "limit"),
        ("a + 1", "not a condition"),
        ("region > 3", "cannot be applied"),
    ],
    ids=range(12),
)
def test_a_condition_that_would_mislead(path, condition, message):
    with pytest.raises(srb_cli.InputError, match=message):
        srb_cli.fit(path, formula="real ~ years", where=condition)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        (" OR ".join(f"firm = {2 * half}" for half in range(990)), col("firm") % 2 == 0),
        (
            "NOT (" + " OR ".join(f"firm BETWEEN {low} AND {low + 1} AND a > 3" for low in range(0, 900, 4)) + ")",
            ~((col("firm") % 4 < 2) & (col("a") > 3)),
        ),
        (
            "CASE WHEN " + " AND ".join(f"firm != {2 * half}" for half in range(300)) + " THEN a > 3 ELSE b > 5 END",
            pl.when(col("firm") % 2 == 1).then(col("a") > 3).otherwise(col("b") > 5),
        ),
    ],
    ids=range(3),
)
def test_a_long_chain(condition, rows):
    options = {"formula": "real ~ years", "resamples": 10}
    assert_same_fit(srb_cli.fit(TABLE, where=condition, **options), srb_cli.fit(TABLE.filter(rows), **options))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("id IS NOT NULL", col("firm") > 0),
        (f"ID <> {10**17 + 1}", col("firm") > 1),
        (f"id IN ('{10**17 + 1}', '{10**17 + 2}') OR region = 'id'", col("firm").is_between(1, 2)),
        ('"id" % 2 = 1 AND month > 1.5', (col("firm") % 2 == 1) & (col("month") > 1)),
    ],
)
def test_long_identifiers_stay_apart(tmp_path, suffix, condition, expected):
    """As floats, sixteen of them would be one number."""
    table, path = TABLE.with_columns(id=pl.when(col("firm") > 0).then(col("firm") + 10**17)), tmp_path / f"t.{suffix}"
    getattr(table, f"write_{suffix}")(path)
    result = srb_cli.fit(path, formula="real ~ a", cluster="id", where=condition)
    assert_same_fit(result, srb_cli.fit(table.filter(expected), formula="real ~ a", cluster="firm"))
    assert srb_cli.predict(result, path, where=condition).height == table.filter(expected).height


@pytest.mark.parametrize("sign", ["<", "<=", ">", ">=", "=", "==", "!="])
def test_simple_comparisons_pass_the_rows_that_polars_does(tmp_path, sign):
    """The brackets leave the same condition to polars."""
    values = [None, -1.5, 0.1, 2, 2, float("nan"), 3, 0.1] * 9
    frame = pl.DataFrame({"y": range(72), "x": pl.Series(values, dtype=pl.Float32), "k": [1, 2, None, 4] * 18})
    frame.write_parquet(tmp_path / "table.parquet")
    for condition in (f"x {sign} 2 and k != 1", f"k{sign}2 AND x>-1.5", f"x {sign} 0.1 AND y > -1"):
        found = []
        for where in (condition, f"({condition})"):
            try:
                found.append(srb_cli.fit(tmp_path / "table.parquet", formula="y ~ 1", where=where).coefficients)
            except srb_cli.InputError:
                found.append("no rows")
        assert found[0] == found[1]
