"""Stata, SPSS, SAS and Arrow files, and one table as several programs save it (see saved/save.R)."""

import gzip
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute
import pyarrow.feather
import pyarrow.parquet
import pyreadstat
import pytest

import srb_cli
from srb_cli.tables.formats import statistical, statistical_copy
from tests.support import column, terms, warning_codes
from tests.tables.reading import notices_of, opened, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAVED = Path(__file__).parent / "saved"
TRIAL = pl.read_csv(SAVED / "trial.csv", try_parse_dates=True)
MODEL = {"formula": "y ~ dose + day + site + arm", "reference": {"arm": "höch"}, "resamples": 20}
PROGRAMS = ["haven.dta", "foreign.dta", "haven.sav", "haven.zsav", "haven.xpt"]
PROGRAMS += ["libreoffice.xlsx", "libreoffice.xls", "libreoffice.ods"]


@pytest.fixture(autouse=True)
def copy_here(monkeypatch):
    """Spares starting a process for each file."""
    monkeypatch.setattr(statistical, "_copy_in_subprocess", statistical_copy.answer)


def assert_is_the_trial(data, **options):
    result = srb_cli.fit(data, **MODEL, **options)
    assert sorted(column(result)) == pytest.approx(sorted(pl.read_csv(SAVED / "lm.csv")["estimate"]), rel=1e-8)
    assert terms(result) == terms(srb_cli.fit(TRIAL, **MODEL))
    assert (result.data.rows_read, result.data.rows_used) == (24, 23)
    return result


@pytest.mark.parametrize("name", PROGRAMS)
def test_one_table_gives_the_answer_of_r_in_each_format(name, tmp_path):
    result = assert_is_the_trial(SAVED / name)
    assert warning_codes(result) == warning_codes(srb_cli.fit(TRIAL, **MODEL))
    # The content decides, not the name.
    (tmp_path / "packed").write_bytes(gzip.compress((SAVED / name).read_bytes()))
    scored = srb_cli.predict(result, tmp_path / "packed", keep="arm")
    assert scored["arm"].to_list() == TRIAL["arm"].to_list()
    expected = srb_cli.predict(srb_cli.fit(TRIAL, **MODEL), TRIAL)
    assert scored["prediction"].to_list() == pytest.approx(expected["prediction"].to_list())


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("share", [0.3, 0.83, 0.97])
def test_a_file_cut_short_is_refused(name, share, tmp_path):
    content = (SAVED / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    if (name, share) == ("foreign.dta", 0.97):
        # The old format has no end mark, and only its labels are lost.
        assert notices_of(tmp_path / name).warnings[0].code == "labels_not_found"
        return
    with pytest.raises(srb_cli.InputError, match="damaged"):
        read_table(tmp_path / name)


@pytest.mark.parametrize("name", PROGRAMS[:5])
@pytest.mark.parametrize("rows", [5, 8])
def test_rows_are_copied_in_runs(name, rows, monkeypatch):
    monkeypatch.setattr(statistical_copy, "CELL_BYTES", 2**26 // 4 // 5 // rows - 100)
    assert read_table(SAVED / name, memory="64MiB")["y"] == TRIAL["y"].to_list()


@pytest.mark.parametrize(("name", "module"), [("haven.sav", "pyreadstat"), ("libreoffice.ods", "python_calamine")])
def test_a_missing_library_is_named(name, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(srb_cli.InputError, match=f"pip install {module.replace('_', '-')}$"):
        read_table(SAVED / name)


def test_plain_files_load_no_optional_library(tmp_path):
    TRIAL.write_parquet(tmp_path / "t.parquet")
    script = "import sys, srb_cli; srb_cli.fit(sys.argv[1:], resamples=2); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script, SAVED / "trial.csv", tmp_path / "t.parquet"])
    assert not {b"pyreadstat", b"python_calamine", b"deltalake", b"urllib.request"} & set(loaded.split())


def test_a_folder_of_other_formats_but_not_a_codebook_beside_the_parts(tmp_path):
    for name in ("haven.dta", "haven.sav"):
        shutil.copy(SAVED / name, tmp_path)
    assert read_table(tmp_path)["arm"] == 2 * TRIAL["arm"].to_list()
    shutil.copy(SAVED / "trial.csv", tmp_path)
    assert len(read_table(tmp_path)["y"]) == 24
    assert "haven.dta" in notices_of(tmp_path).warnings[0].message


def labelled(tmp_path, codes, labels):
    frame = pd.DataFrame({"x": codes, "y": range(len(codes))})
    pyreadstat.write_sav(frame, path := tmp_path / "t.sav", variable_value_labels={"x": labels})
    return path


def test_a_column_with_few_labels_stays_numbers(tmp_path):
    path = labelled(tmp_path, [20, 35, 99, 41], {98: "unknown", 99: "refused"})
    assert read_table(path)["x"] == [20, 35, 99, 41]
    (warning,) = notices_of(path).warnings
    assert warning.code == "partly_labelled" and "'99 = refused'" in warning.message
    assert read_table(path, na="99")["x"] == [20, 35, None, 41]
    assert not notices_of(path, na="99").warnings
    assert "partly_labelled" not in warning_codes(srb_cli.fit(path, formula="y ~ 1", resamples=2))
    with opened(path) as table:
        assert table.head({"x": "text"}, 4)["x"] == ["20", "35", "refused", "41"]


def test_labels_are_levels_in_the_order_of_their_codes(tmp_path):
    path = labelled(tmp_path, [2, 1, 3, 4, 9], {1: "well", 2: "ill", 3: "other", 4: "other", 9: "refused"})
    assert read_table(path)["x"] == ["ill", "well", "other (3)", "other (4)", "refused"]
    assert read_table(path, na="9")["x"][4] is read_table(path, na="refused")["x"][4] is None
    assert read_table(path, labels=False)["x"] == [2, 1, 3, 4, 9]
    with opened(path) as table:
        assert table.category_orders["x"][:2] == ["well", "ill"]


def test_codes_do_not_pass_for_the_numbers_that_label_them(tmp_path):
    model = srb_cli.fit({"x": [2019, 2020, 2021, 2022], "y": [1.0, 3, 2, 5]}, resamples=2)
    with pytest.raises(srb_cli.InputError, match="code 1 is labelled '2019'"):
        srb_cli.predict(model, labelled(tmp_path, [1, 2], {1: "2019", 2: "2020"}))


def test_stata_times_in_any_display_format(tmp_path):
    frame = pd.DataFrame({"day": [366.0], "time": [86_400_500.0], "month": [13.0]})
    shown = {"day": "%tdCCYY-NN-DD", "time": "%tcHH:MM", "month": "%tm"}
    pyreadstat.write_dta(frame, tmp_path / "t.dta", variable_format=shown)
    values = [str(each[0]) for each in read_table(tmp_path / "t.dta").values()]
    assert values == ["1961-01-01 00:00:00", "1960-01-02 00:00:00.500000", "13.0"]


def test_sas_labels_come_from_the_catalog_beside_the_table(tmp_path):
    """haven wrote the table, and ReadStat the catalog."""
    assert read_table(SAVED / "sas") == {"arm": ["placebo", "drug", "drug", "placebo"], "y": [1, 2, 3, 5]}
    alone = shutil.copy(SAVED / "sas" / "arms.sas7bdat", tmp_path)
    assert read_table(alone)["arm"] == [1, 2, 2, 1]
    assert [notice.code for notice in notices_of(alone).warnings] == ["labels_not_found"]


def test_a_file_that_crashes_the_library(monkeypatch):
    monkeypatch.undo()
    assert_is_the_trial(SAVED / "haven.sav")
    with pytest.raises(srb_cli.InputError, match="damaged"):
        read_table(SAVED / "damaged.sav")


def test_a_transport_file_of_two_tables(tmp_path):
    content = (SAVED / "haven.xpt").read_bytes()
    (tmp_path / "t.xpt").write_bytes(content + content[240:])
    with pytest.raises(srb_cli.InputError, match="several tables"):
        read_table(tmp_path / "t.xpt")


ARROW_WRITERS = {
    "polars": lambda path: TRIAL.with_columns(pl.col("arm").cast(pl.Categorical)).write_ipc(path),
    "pandas": lambda path: TRIAL.to_pandas().astype({"arm": "category"}).to_feather(path, chunksize=5),
    "zstd": lambda path: TRIAL.with_columns(nested=[1, 2]).write_ipc(path, compression="zstd"),
    "stream": lambda path: TRIAL.write_ipc_stream(path),
}


@pytest.mark.parametrize("writer", ARROW_WRITERS)
def test_arrow(writer, tmp_path):
    ARROW_WRITERS[writer](path := tmp_path / "t")
    assert_is_the_trial(path)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(srb_cli.InputError, match="cut short"):
        read_table(path)


@pytest.mark.parametrize("batch", [3, 7, 100])
def test_arrow_batches_are_joined_and_cut(batch, tmp_path):
    pyarrow.feather.write_feather(pa.table({"b": range(0, -50, -1), "a": range(50)}), tmp_path / "t", chunksize=batch)
    with opened(tmp_path / "t") as table:
        pieces = next(iter(table._sources.values())).pieces(1, 8 * 6, map)
        batches = [piece.read({"a": "number", "b": "number"}) for piece in pieces]
    assert max(each.height for each in batches) <= 6
    assert [value for each in batches for value in each.series("a")] == list(range(50))


def save_arrow(table, path, kind):
    if kind == "parquet":
        pyarrow.parquet.write_table(table, path)
    else:
        with (pa.ipc.new_stream if kind == "stream" else pa.ipc.new_file)(path, table.schema) as writer:
            writer.write_table(table, 2)
    return path


@pytest.mark.parametrize("kind", ["parquet", "file", "stream", "table"])
def test_a_repeated_name(tmp_path, kind):
    columns = [[1.0, 2, 4], [2, 1, 5], pa.array(list("aba")).dictionary_encode(), [7, 8, 9]]
    table = pa.table(columns, ["x", "y", "x", "x"])
    data = table if kind == "table" else save_arrow(table, tmp_path / "t", kind)
    assert read_table(data) == {"x": [1, 2, 4], "y": [2, 1, 5], "x.1": list("aba"), "x.2": [7, 8, 9]}
    for formula in ("y ~ x.2", "y ~ x.1"):
        assert "repeated_name" in warning_codes(srb_cli.fit(data, formula=formula, resamples=2))


@pytest.mark.parametrize("kind", ["file", "stream"])
def test_arrow_types_that_parquet_lacks(tmp_path, kind):
    union = pa.UnionArray.from_sparse(pa.array([0] * 3, pa.int8()), [pa.array(range(3))])
    odd = {"span": pa.array([(1, 2, 3)] * 3, pa.month_day_nano_interval()), "union": union}
    odd |= {"inside": pa.StructArray.from_arrays([union], ["a"]), "empty": pa.array([{}] * 3)}
    table = pa.table(odd | {"runs": pyarrow.compute.run_end_encode(pa.array([1.0, 1, 3])), "y": [2, 4, 9]})
    path = save_arrow(table, tmp_path / "t", kind)
    assert read_table(path) == {"runs": [1, 1, 3], "y": [2, 4, 9]}
    result = srb_cli.fit(path, resamples=2)
    assert column(result) == pytest.approx([0, 3])
    with pytest.raises(srb_cli.InputError, match=r"'union' .* neither numbers"):
        srb_cli.predict(result, path, keep="union")


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "iso8859_15", "cp1252", "mac_roman", "utf_8", "cp850"])
def test_pythons_names_for_encodings(tmp_path, encoding):
    pyreadstat.write_dta(
        pd.DataFrame({"town": ["?" * len("Köln".encode(encoding))]}), path := tmp_path / "t.dta", version=12
    )
    path.write_bytes(path.read_bytes().replace(b"?" * len(word := "Köln".encode(encoding)), word))
    assert read_table(path, encoding=encoding) == {"town": ["Köln"]}


def test_spss_weights_are_not_ignored_in_silence(tmp_path):
    frame = pd.DataFrame({"x": [1.0, 2, 4], "text": ["a" * 300] * 3, "times_observed": [1.0, 3, 2], "y": [1.0, 5, 2]})
    pyreadstat.write_sav(frame, path := tmp_path / "t.sav", column_labels={"x": "Label"}, missing_ranges={"x": [9]})
    assert "declared_weights" not in warning_codes(srb_cli.fit(path, predictors="x", resamples=2))
    # The library writes no weights. Records take 8 bytes of a row each, and the last but one is meant.
    content = bytearray(path.read_bytes())
    struct.pack_into("<i", content, 76, struct.unpack_from("<i", content, 68)[0] - 1)
    path.write_bytes(content)
    result = srb_cli.fit(path, exclude="text", resamples=2)
    assert terms(result)[1:] == ["x"] and "--counts 'times_observed'" in str(result.warnings)
    assert "declared_weights" not in warning_codes(
        srb_cli.fit(path, predictors="x", counts="times_observed", resamples=2)
    )
