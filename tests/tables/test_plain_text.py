"""The compiled reader against Python's own `float`, and against the reader that it stands in for."""

import random
import struct
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import srb_cli
from srb_cli import compiled
from srb_cli.tables.columns import Kind
from srb_cli.tables.text import plain_text
from tests.tables.reading import opened

pytestmark = pytest.mark.usefixtures("with_routines")


def hard_numbers(count):
    chance = random.Random(0)
    for _ in range(count):
        value = chance.gauss(0, 1) * 10 ** chance.uniform(-12, 12)
        yield repr(value)
        yield f"{value:.{chance.randrange(1, 22)}f}"
        yield f"{value:+.{chance.randrange(20)}E}"
        # All but halfway between two floats, and then exactly so.
        yield f"{(Decimal(value) + Decimal(np.nextafter(value, 0))) / 2:.18e}"
        yield f"{chance.randrange(2**52, 2**53)}.5"
        if np.isfinite(anything := struct.unpack("d", chance.randbytes(8))[0]):
            yield repr(anything)
    yield from ["0", "-0.0", "5.", ".5", "007", "0e0", "4.9e-324", "1e-400", "1" * 30, "0." + "0" * 30 + "1"]


@pytest.mark.parametrize("mark", ".,")
def test_numbers_are_rounded_correctly(mark):
    cells = list(hard_numbers(20_000))
    text, found = "".join(f"{cell}\n" for cell in cells).replace(".", mark).encode(), np.empty(len(cells))
    assert compiled.routines.read_plain(text, b";", mark.encode(), (found,), ([],), (), len(cells), 999)
    np.testing.assert_array_equal(found.view(np.int64), np.array(list(map(float, cells))).view(np.int64))


def outcome(path, options):
    try:
        with opened(path, **options) as table:
            wanted = {name: kind for name in table.kinds if (kind := table.kind(name)) != Kind.EMPTY}
            return table.head(wanted, 10**6), [table.head({name: Kind.TEXT}, 10**6) for name in wanted]
    except srb_cli.InputError as error:
        return str(error)


ODD_CELLS = [
    "",
    "NA",
    '"NA"',
    '""',
    " 1",
    "1 ",
    '"2"',
    "1.5",
    "1,5",
    '"1,5"',
    "1.234,5",
    "1e3",
    "1,5e3",
    "1e",
    "-",
    "+",
    ".",
]
ODD_CELLS += [
    "5,",
    ",5",
    "inf",
    "1e999",
    "-999",
    "-999.0",
    "-9,9",
    "5%",
    "0x10",
    "1_0",
    "é",
    " a ",
    '"a""b"',
    'a"b',
    '"a\nb"',
]
ODD_CELLS += ["\0", "\x1a", "TRUE", "2024-01-31", "x", "9007199254740993", "1w5"]
ODD_LINES = ["", " ", "{0}{0}{0}", "1{0}2", "1{0}2{0}a{0}TRUE{0}5", "x{0}n{0}word{0}flag"]


@settings(max_examples=80)
@given(
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ".")]),
    st.sampled_from(["\n", "\r\n"]),
    st.lists(st.tuples(st.integers(0, 3), st.sampled_from(ODD_CELLS)), max_size=2),
    st.lists(st.sampled_from(ODD_LINES), max_size=1),
    st.sampled_from([{}, {}, {"na": ["-999"]}, {"na": ["-9,9"]}, {"not_na": ["NA"]}, {"not_na": [""]}]),
    st.integers(0, 2),
)
def test_it_reads_as_polars_does(tmp_path_factory, dialect, ending, cells, lines, options, blanks):
    (delimiter, mark), path = dialect, tmp_path_factory.getbasetemp() / "both.csv"
    rows = [[f"{row}{mark}25", str(row), "abc"[row % 3], ["TRUE", "FALSE"][row % 2]] for row in range(80)]
    for row, (column, cell) in enumerate(cells):
        rows[-1 - row][column] = cell
    written = [delimiter.join(row) for row in [["x", "n", "word", "flag"], *rows]]
    written[70:70] = [line.format(delimiter) for line in lines]
    path.write_bytes((ending.join(written) + ending * blanks).encode())
    with pytest.MonkeyPatch.context() as patch:
        # The odd cells then lie past the sample that settles the styles.
        patch.setattr("srb_cli.tables.text.text_file.HEAD_BYTES", 2**10)
        found = outcome(path, options)
        patch.setattr(compiled, "available", False)
        assert found == outcome(path, options)


def test_a_column_of_many_labels_is_left_to_polars(tmp_path, monkeypatch):
    batches, read = [], plain_text.read
    monkeypatch.setattr(plain_text, "read", lambda *given: batches.append(read(*given)) or batches[-1])
    for count in (4096, 4097):
        (tmp_path / "labels.csv").write_text("x,label\n" + "".join(f"{row},k{row}\n" for row in range(count)))
        with opened(tmp_path / "labels.csv") as table:
            assert table.head({"label": Kind.TEXT}, count)["label"] == [f"k{row}" for row in range(count)]
    assert [batch is None for batch in batches] == [False, True]


@pytest.mark.parametrize("row", ['{0}.5,{1},"a ""{1}"""\n', "{0},5;{1};a{1}\r\n"])
def test_a_tidy_file_needs_no_polars(tmp_path, row):
    header = "y,x,word\n".replace(",", ";" if ";" in row else ",")
    text = header + "".join(row.format(each, each % 7) for each in range(50)) + "\n"
    (tmp_path / "tidy.csv").write_bytes(text.encode())
    code = "import sys, srb_cli; srb_cli.fit('tidy.csv', response='y'); print('polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True).stdout.strip() == b"False"
