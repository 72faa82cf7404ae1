import errno
import os
import pickle
import shutil
import sys
from collections import Counter

import distributed
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import srb_cli
from srb_cli.design.data import Data
from srb_cli.engine import dask_cluster
from srb_cli.runs.stored_table import StoredTable
from tests.cluster import cluster, free_address
from tests.engine.cases import CASES, TABLE
from tests.support import assert_same_fit, mixed_table


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shared")
    TABLE[:9000].write_csv(folder / "first.csv")
    TABLE[9000:].write_parquet(folder / "second.parquet", row_group_size=5000)
    return folder


@pytest.fixture(scope="module")
def address():
    with cluster(2) as (address, _):
        yield address


def on_workers(address, code):
    with distributed.Client(address, set_as_default=False) as client:
        client.run(exec, code, {})


@pytest.mark.parametrize("case", CASES, ids=range(len(CASES)))
def test_a_cluster_gives_the_same_numbers(folder, address, case):
    assert_same_fit(srb_cli.fit(folder, scheduler=address, **case), srb_cli.fit(TABLE, **case))


@given(st.integers(0, 60), st.integers(1, 9))
def test_groups_keep_the_order_and_the_first_is_a_long_one(pieces, seats):
    groups = dask_cluster.split(range(pieces), seats)
    assert [piece for group in groups for piece in group] == list(range(pieces))
    assert len(groups) == min(pieces, seats)
    assert all(len(groups[0]) - len(group) in (0, 1) for group in groups)


def test_a_pass_is_sent_in_one_message(folder, address, monkeypatch):
    sizes, send = [], distributed.Client.map

    def counting(client, function, calls, *arguments, **options):
        sizes.append(len(calls))
        return send(client, function, calls, *arguments, **options)

    monkeypatch.setattr(distributed.Client, "map", counting)
    monkeypatch.setattr(dask_cluster, "GROUP_BYTES", 50_000)
    srb_cli.fit(folder, scheduler=address, memory="8MB", **CASES[0])
    assert max(sizes) > 2


def test_many_groups_are_merged_on_the_workers(folder, address, monkeypatch):
    monkeypatch.setattr(dask_cluster, "GROUP_BYTES", 50_000)
    monkeypatch.setattr(dask_cluster, "FAN_IN", 3)
    assert_same_fit(srb_cli.fit(folder, scheduler=address, memory="8MB", **CASES[0]), srb_cli.fit(TABLE, **CASES[0]))


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"cluster": "firm"}])
def test_what_the_client_receives_does_not_grow_with_the_rows(tmp_path, address, monkeypatch, options):
    received, results = Counter(), dask_cluster.DaskEngine.results

    def weighing(engine, futures):
        for result in results(engine, futures):
            received[rows] += len(pickle.dumps(result))
            yield result

    monkeypatch.setattr(dask_cluster.DaskEngine, "results", weighing)
    for rows in (400_000, 1_600_000):
        random = np.random.default_rng(0)
        frame = pl.DataFrame({"x": random.random(rows), "firm": np.arange(rows) % 5000, "y": random.random(rows)})
        frame.write_parquet(tmp_path / f"{rows}.parquet", row_group_size=rows // 4)
        srb_cli.fit(tmp_path / f"{rows}.parquet", predictors="x", subsample_size=2000, scheduler=address, **options)
    assert received[1_600_000] < 1.5 * received[400_000]


@pytest.mark.parametrize(("share_of_memory", "copied"), [(0.4, False), (1e-6, True)])
def test_a_sample_is_copied_only_where_workers_may_spill(tmp_path, address, monkeypatch, share_of_memory, copied):
    copies, derive = [], dask_cluster.DaskStore.derive

    def counting(store, function, *arguments, **options):
        copies.append(function)
        return derive(store, function, *arguments, **options)

    monkeypatch.setattr(dask_cluster.DaskStore, "derive", counting)
    monkeypatch.setattr(dask_cluster, "RESIDENT_FRACTION", share_of_memory)
    table, model = mixed_table(600_000), {"family": "poisson", "formula": "count ~ a * b * years", "resamples": 40}
    table.write_parquet(tmp_path / "table.parquet", row_group_size=10_000)
    # In pieces this small, one machine would gather the sample into one.
    result = srb_cli.fit(tmp_path / "table.parquet", scheduler=address, memory="32MB", **model)
    assert_same_fit(result, srb_cli.fit(table, **model))
    assert bool(copies) == copied


def test_several_models_read_the_files_once(folder, address, tmp_path, monkeypatch):
    options = {"formula": "real ~ a + interaction(band, region)", "by": "kind"}
    options |= {"define": "band = cut(b, c(0, 4, 9))", "resamples": 40}
    expected, copy = srb_cli.models(folder, **options), shutil.copytree(folder, tmp_path / "copy")
    store = StoredTable.store

    def store_and_spoil(*arguments):
        """The files keep their sizes and times, so only reading them again would show this."""
        stored = store(*arguments)
        for path in copy.iterdir():
            status = path.stat()
            path.write_bytes(bytes(status.st_size))
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        return stored

    monkeypatch.setattr(StoredTable, "store", store_and_spoil)
    found = srb_cli.models(copy, scheduler=address, **options)
    assert len(found) == 2
    for result, own in zip(found, expected, strict=True):
        assert_same_fit(result, own)


def test_a_worker_with_another_version(folder, address):
    on_workers(address, "from srb_cli.common import version; version.__version__ = '0.0.1'")
    try:
        with pytest.raises(srb_cli.SrbError, match=r"has srb 0\.0\.1 .*same versions"):
            srb_cli.fit(folder, scheduler=address)
    finally:
        on_workers(address, "import srb_cli; srb_cli.common.version.__version__ = srb_cli.__version__")


def test_a_worker_that_cannot_see_the_files(folder, address):
    on_workers(address, "import os; os.real = os.access; os.access = lambda path, *_, **__: 'first' not in str(path)")
    try:
        with pytest.raises(srb_cli.InputError, match=r"cannot see .*first\.csv"):
            srb_cli.fit(folder, scheduler=address)
    finally:
        on_workers(address, "import os; os.access = os.real")


@pytest.mark.parametrize(("code", "words"), [(errno.EIO, "Input/output"), (errno.ETIMEDOUT, "timed out")])
def test_a_read_error_on_a_worker(folder, address, code, words):
    fail = f"def fail(*_):\n    raise OSError({code}, {os.strerror(code)!r})\n"
    on_workers(address, f"{fail}import srb_cli.tables.text.records as r; r.real, r.read_span = r.read_span, fail")
    try:
        with pytest.raises(srb_cli.SrbError, match=f"worker failed to read .*{words}"):
            srb_cli.fit(folder, scheduler=address)
    finally:
        on_workers(address, "import srb_cli.tables.text.records as r; r.read_span = r.real")


def test_a_worker_killed_in_the_middle_changes_nothing(folder, monkeypatch):
    expected, total, passes = srb_cli.fit(TABLE, **CASES[8]), Data.total, []
    with cluster(2) as (address, workers):

        def killing(data, function):
            passes.append(function)
            if len(passes) == 6:
                workers[0].kill()
            return total(data, function)

        monkeypatch.setattr(Data, "total", killing)
        assert_same_fit(srb_cli.fit(folder, scheduler=address, **CASES[8]), expected)
        assert workers[0].poll() is not None


def test_no_scheduler_answers(srb, folder, monkeypatch):
    monkeypatch.setattr(dask_cluster, "CONNECT_SECONDS", 1)
    outcome = srb("fit", folder, "--scheduler", free_address())
    assert outcome.code == 1 and outcome.errors.startswith("error: No Dask scheduler answers")


def test_without_the_extra(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(srb_cli.InputError, match="the extra 'dask'"):
        srb_cli.fit(folder, scheduler=free_address())
