import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import polars as pl
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import srb_cli
from srb_cli.common import scratch
from srb_cli.design import data
from srb_cli.engine.cache import Entry
from srb_cli.engine.vectors import FileVector
from srb_cli.tables.text.text_piece import TextPiece
from tests.engine.cases import CASES, TABLE
from tests.support import assert_same_fit, mixed_table


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("engine")
    TABLE.write_csv(folder / "table.csv")
    TABLE.write_parquet(folder / "table.parquet", row_group_size=7001)
    return folder


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_threads_blocks_formats_and_budgets_give_the_same_numbers(folder, tmp_path, monkeypatch, case):
    expected, spilled, spill = srb_cli.fit(TABLE, threads=1, **case), [], Entry.spill
    monkeypatch.setattr(Entry, "spill", lambda *arguments: spilled.append(spill(*arguments)))
    assert_same_fit(srb_cli.fit(folder / "table.csv", memory="1MB", scratch=tmp_path, threads=1, **case), expected)
    assert spilled and list(tmp_path.iterdir()) == []
    monkeypatch.setattr(data, "MOST_BLOCK_ROWS", 1777)
    assert_same_fit(srb_cli.fit(folder / "table.parquet", threads=3, **case), expected)


@pytest.mark.parametrize(("options", "on_disk"), [({"fold": "paper"}, True), ({"method": "rb"}, True), ({}, False)])
def test_a_pool_on_disk_gives_the_same_numbers_and_the_default_needs_none(monkeypatch, options, on_disk):
    fit = partial(srb_cli.fit, mixed_table(120_000), formula="count ~ a", family="poisson", resamples=10, **options)
    expected, taken, take = fit(), [], FileVector.take
    monkeypatch.setattr(FileVector, "take", lambda *arguments: taken.append(True) or take(*arguments))
    assert_same_fit(fit(memory="1MB"), expected)
    assert bool(taken) == on_disk


def test_concurrent_fits_leave_the_threads_of_blas_as_they_were():
    with threadpool_limits(3, "blas"), ThreadPoolExecutor(4) as executor:
        list(executor.map(lambda rows: srb_cli.fit(TABLE[:rows], formula="real ~ a"), [300, 30_000, 3000, 9000] * 2))
        assert {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"} == {3}


def test_text_is_parsed_once(folder, monkeypatch):
    rows, read = [], TextPiece.read

    def counting(*arguments):
        rows.append((batch := read(*arguments)).height)
        return batch

    monkeypatch.setattr(TextPiece, "read", counting)
    srb_cli.fit(folder / "table.csv", memory="1MB", threads=1, **CASES[1])
    assert sum(rows) == TABLE.height


def test_a_subsample_too_large_for_the_budget_names_one_that_fits():
    options = {"formula": "real ~ a + C(firm)", "memory": "4MB", "resamples": 20}
    with pytest.raises(srb_cli.InputError, match="does not fit") as refusal:
        srb_cli.fit(TABLE, gamma=0.99, **options)
    fitting = int(re.search(r"--subsample-size (\d+)", str(refusal.value))[1])
    assert srb_cli.fit(TABLE, subsample_size=fitting, **options).bootstrap.subsample_size == fitting


def test_too_little_scratch_space(tmp_path, monkeypatch):
    usage = scratch.shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(scratch.shutil, "disk_usage", lambda _: usage)
    with pytest.raises(srb_cli.SrbError, match=r"too little scratch space.*--scratch"):
        srb_cli.fit(TABLE.select(pl.selectors.numeric()), memory="1MB", scratch=tmp_path, resamples=20)
    assert list(tmp_path.iterdir()) == []
