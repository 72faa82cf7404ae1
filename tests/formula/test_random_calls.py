"""Calls with arguments of every sort, right or wrong."""

import warnings

import numpy as np
import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

import srb_cli
from srb_cli.formula.signatures import ONE_NUMBER, PUBLIC
from tests.support import mixed_table

ROW = pl.int_range(60)
TABLE = mixed_table(60).with_columns(
    gappy=pl.when(ROW % 7 > 0).then("b"),
    patchy=pl.when(ROW % 5 > 0).then("region"),
    flag=pl.col("a") > 3,
    day=(19_000 + ROW % 4).cast(pl.Date),
)
COLUMNS = st.sampled_from(["a", "month", "region", "gappy", "patchy", "flag", "day"])
VALUES = st.sampled_from(["2", "3", "0.5", "-1", "TRUE", "FALSE", "NA", "Inf", "'west'", "c(1, 3)", "c()", "2:4"])
FUNCTIONS = st.sampled_from(sorted(PUBLIC.keys() - set(ONE_NUMBER[2:])))
SIGNS = st.sampled_from(["+", "==", ">", "&", "%in%"])


def calls(inner):
    others = st.lists(VALUES | VALUES | inner, max_size=2)
    call = st.builds(lambda name, first, rest: f"{name}({', '.join([first, *rest])})", FUNCTIONS, inner, others)
    return call | call | st.builds("I({} {} {})".format, inner, SIGNS, inner | VALUES)


@settings(max_examples=200)
@given(calls(st.recursive(COLUMNS, calls, max_leaves=3)))
def test_a_term_is_refused_in_words_or_predicts_a_few_rows_as_it_does_among_all(term):
    try:
        result = srb_cli.fit(TABLE, formula=f"real ~ {term}", resamples=2, threads=1)
    except srb_cli.InputError as error:
        assert str(error).endswith((".", "?"))
        return
    with warnings.catch_warnings(category=UserWarning, action="ignore"):
        few, among_all = (srb_cli.predict(result, rows)["prediction"].to_numpy() for rows in (TABLE[:2], TABLE))
    np.testing.assert_allclose(few, among_all[:2], 1e-9)
    # With an intercept, least squares fits the mean of the rows that it uses.
    used = ~np.isnan(among_all)
    assert used.sum() == result.data.rows_used
    np.testing.assert_allclose(among_all[used].mean(), TABLE["real"].filter(used).mean(), 1e-6)
