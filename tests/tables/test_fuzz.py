"""Random text gets a result or one of srb's own errors, never another exception."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srb_cli
from tests.support import mixed_table

TABLE = mixed_table(40).select("a", "b", "region", "real")
CELLS = ["1", "2.5", "3,5", "-4", "x", "NA", "", " ", '"', '""', "1e400", "2024-01-31", "é", "#", "5%", "\0", "TRUE"]
SEPARATORS = [",", ",", ",", ";", "\t", "|", " ", "\n", "\n", "\r\n", "\r", "sep=;\n"]
WORDS = ["a", "b", "region", "`a`", "log(", "I(", "C(", "offset(", "(", ")", "1", "0", "2.5", "'west'", "`", "[", "é"]
WORDS += [*"+-*/:^.,=<~!&", "**", "==", "%in%", " AND ", " "]


def fits_or_is_refused(data, **options):
    try:
        result = srb_cli.fit(data, resamples=2, threads=1, **options)
    except (srb_cli.InputError, srb_cli.NoEstimateError) as error:
        return bool(str(error))
    return result.data.rows_used > 0


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(CELLS + SEPARATORS), max_size=60).map("".join).map(str.encode)
    | st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=3).map(",".join), max_size=12)
    .map("\n".join)
    .map(str.encode)
    | st.binary(max_size=60)
)
def test_the_table_reader(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_bytes(content)
    assert fits_or_is_refused(path)


@pytest.mark.parametrize(
    ("option", "pattern"),
    [("formula", "real ~ {}"), ("formula", "real ~ I({})"), ("estimates", "{}"), ("tests", "{}"), ("where", "{}")],
)
@settings(max_examples=120)
@given(st.lists(st.sampled_from(WORDS), max_size=8).map("".join) | st.text(max_size=10))
def test_the_expression_readers(option, pattern, text):
    assert fits_or_is_refused(TABLE, **{option: pattern.format(text)})
