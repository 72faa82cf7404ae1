import io
import logging
import os
import time
import zipfile
from email.utils import formatdate
from types import SimpleNamespace

import boto3
import numpy as np
import polars as pl
import pytest
from deltalake import DeltaTable, write_deltalake
from moto.server import ThreadedMotoServer

import srb_cli
from srb_cli.common.urls import without_secrets
from srb_cli.tables.remote import files as remote_files
from tests.cluster import cluster
from tests.support import assert_same_fit, mixed_table
from tests.tables.reading import notices_of, opened, read_table
from tests.tables.servers import LOOPBACK, isolate, web_server
from tests.tables.test_formats import SAVED, assert_is_the_trial

TABLE = mixed_table()
MODEL = {"formula": "real ~ a + region", "resamples": 20}


def parquet(frame=TABLE, **options):
    frame.write_parquet(file := io.BytesIO(), **{"row_group_size": 150, "compression": "uncompressed"} | options)
    return file.getvalue()


CONTENTS = {"parquet": parquet(), "csv": TABLE.write_csv().encode()}


@pytest.fixture
def web(monkeypatch):
    monkeypatch.setattr(remote_files, "PAUSES", (0, 0))
    with web_server() as server:
        isolate(monkeypatch, f"http://{server.host}")
        yield server


@pytest.fixture(scope="module")
def s3():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer(LOOPBACK, 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as monkeypatch:
        isolate(monkeypatch, endpoint := f"http://{LOOPBACK}:{server.get_host_and_port()[1]}")
        client = boto3.client("s3", endpoint_url=endpoint)
        client.create_bucket(Bucket="data")
        yield lambda key, content: client.put_object(Bucket="data", Key=key, Body=content)
    server.stop()


@pytest.mark.parametrize("kind", CONTENTS)
@pytest.mark.parametrize("lacks", ["nothing", "ranges", "tags"])
def test_the_web_gives_the_same_fit(web, kind, lacks):
    web.files["/my%20table"] = CONTENTS[kind]
    setattr(web, lacks, False)
    assert_same_fit(srb_cli.fit(f"http://{web.host}/my table", **MODEL), srb_cli.fit(TABLE, **MODEL))


def test_parquet_is_fetched_by_column(web):
    values = np.random.default_rng(0).normal(size=(20, 20_000))
    frame = pl.DataFrame({f"x{place}": each for place, each in enumerate(values)})
    web.files["/t"] = content = parquet(frame, row_group_size=5000)
    result = srb_cli.fit(f"http://{web.host}/t", formula="x7 ~ x3", resamples=2)
    assert result.coefficients[1].estimate == pytest.approx(np.polyfit(values[3], values[7], 1)[0])
    assert web.sent < len(content) / 5


@pytest.mark.parametrize("kind", CONTENTS)
@pytest.mark.parametrize("fault", [503, "cut"])
def test_a_passing_failure_is_tried_again(web, kind, fault):
    web.files["/t"], web.fault = CONTENTS[kind], lambda request: fault if request % 2 == 0 else None
    assert read_table(f"http://{web.host}/t")["real"] == TABLE["real"].to_list()
    web.fault = lambda _: fault
    with pytest.raises(srb_cli.SrbError, match="could not be fetched in 3 tries"):
        read_table(f"http://{web.host}/t")


@pytest.mark.parametrize("ranges", [True, False])
def test_a_download_without_a_length_that_is_cut_at_a_line_end(web, ranges):
    web.files["/t"], web.ranges = b"x,y\n1,2\n3,4\n5,6\n", ranges
    web.lengths, web.fault = lambda _: len(web.requests) == 1, lambda request: "cut" if request == 2 else None
    assert read_table(f"http://{web.host}/t") == {"x": [1, 3, 5], "y": [2, 4, 6]}
    assert len(web.requests) == 3


def test_a_server_may_send_less_than_the_range_asked_for(web):
    web.files["/t"], web.longest = CONTENTS["parquet"], 1000
    assert read_table(f"http://{web.host}/t")["real"] == TABLE["real"].to_list()


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_honoured(web, monkeypatch, as_date):
    def busy(seconds):
        return 429, {"Retry-After": formatdate(time.time() + seconds, usegmt=True) if as_date else seconds}, b""

    monkeypatch.setattr(remote_files, "time", SimpleNamespace(sleep=(waits := []).append))
    web.files["/t"], web.fault = CONTENTS["csv"], lambda request: busy(40) if request == 2 else None
    assert len(read_table(f"http://{web.host}/t")["a"]) == TABLE.height
    assert len(waits) == 1 and 30 < waits[0] <= 40
    web.fault = lambda _: busy(3650)
    with pytest.raises(srb_cli.SrbError, match=r"asks for a wait of 3,6\d\d seconds"):
        read_table(f"http://{web.host}/t")


@pytest.mark.parametrize(
    "code",
    [
        "AccessDenied",
        "InvalidObjectState",
        "AllAccessDisabled",
        "Forbidden",
        "KMS.AccessDeniedException",
        "ExpiredToken",
        None,
    ],
)
@pytest.mark.parametrize("size", [20, 5000])
def test_an_object_that_may_be_seen_but_not_read(web, code, size):
    body = f"<Error><Code>{code}</Code><Message>No</Message></Error>" if code else ""
    web.files["/data/t"], web.fault = CONTENTS["csv"][:size], lambda _: (403, {}, body.encode())
    with pytest.raises(srb_cli.InputError, match=r"Access to .* is denied"):
        read_table("s3://data/t")


def assert_change_is_noticed(url, put):
    """The new file has the same size and layout."""
    put(parquet(pl.DataFrame({"x": [1.0, 2.0, 3.0, 4.0]})))
    with opened(url) as table:
        put(parquet(pl.DataFrame({"x": [1.0, 2.5, 3.0, 4.0]})))
        with pytest.raises(srb_cli.InputError, match="was changed or removed"):
            table.head({"x": "number"}, 4)


def test_a_change_on_the_web(web):
    assert_change_is_noticed(f"http://{web.host}/t", lambda content: web.files.update({"/t": content}))


def test_secrets_reach_the_server_and_nothing_else(web, srb, tmp_path):
    web.files |= {"/t": CONTENTS["parquet"], "/bad": b"x,y\n1,2\n3\n4,5\n", "/page": b"<!DOCTYPE html><p>Sign in"}
    url = f"http://me:SECRET%2F@{web.host}/{{}}?signature=SECRET".format
    outcomes = [srb("fit", url("t"), url("t"), "--formula", "real ~ a", "--format", "json", "--save", "model")]
    assert outcomes[0].result["data"]["files"] == [f"http://{web.host}/t?..."]
    assert set(web.requests) == {("/t?signature=SECRET", "Basic bWU6U0VDUkVULw==")}
    outcomes += [srb("predict", "model", url("t"))]
    failing = {url("none"): "404", url("bad"): "line 3", url("page"): "web page", "ftp" + url("t")[4:]: "Download"}
    failing |= {f"http://me:SECRET/SECRET@{web.host}/t": "not a valid", "s3://key:SECRET/x@data/t": "environment"}
    for address, message in failing.items():
        outcomes.append(outcome := srb("fit", address))
        assert outcome.code == 2 and message in outcome.errors
    outcomes += [srb("fit", url("t"), "-o", url("out"))]
    assert [each.code for each in outcomes[:2]] == [0, 0] and "SECRET" not in str(outcomes)
    with zipfile.ZipFile(tmp_path / "model") as model:
        assert not any(b"SECRET" in model.read(name) for name in model.namelist())


@pytest.mark.parametrize(
    "url", ["u:SECRET@h/t", "SECRET@h", "u:p@SECRET/SECRET@h/t", "u:SECRET#SECRET@h", "h:1/t?a=b@SECRET", "h/t;SECRET"]
)
def test_secrets_in_odd_places(url):
    assert "SECRET" not in without_secrets(f"https://{url}")


def test_a_password_does_not_follow_to_another_server(web):
    with web_server() as other:
        web.files |= {"/a": "/b", "/b": f"http://{other.host}/t"}
        other.files["/t"] = CONTENTS["parquet"]
        assert len(read_table(f"http://me:word@{web.host}/a")["a"]) == TABLE.height
    assert all(password for _, password in web.requests) and not any(password for _, password in other.requests)


def test_objects_folders_and_globs_in_s3(s3):
    s3("sales/k=1/a b.parquet", parquet(TABLE[:250]))
    s3("sales/k=2/b.csv", TABLE[250:].write_csv().encode())
    for key in ("sales/_SUCCESS", "sales/_temporary/0/c.parquet", "sales2/d.parquet"):
        s3(key, parquet())
    for url in ("s3://data/sales/", "s3://data/sales/k=*", ["s3://data/sales/**/*.parquet", "s3://data/sales"]):
        table = read_table(url)
        assert (table["real"], table["k"]) == (TABLE["real"].to_list(), [1] * 250 + [2] * 150)
    assert not notices_of("s3://data/sales").warnings
    s3("book", (SAVED / "libreoffice.xlsx").read_bytes())
    assert_is_the_trial("s3://data/book")
    for url in ("s3://data/sale", "s3://data/sales/*.tsv", "s3://none/t"):
        with pytest.raises(srb_cli.InputError, match="There is nothing at"):
            read_table(url)


def test_folders_with_markers_and_brackets(s3):
    for key in ("marked", "marked/k=1", "marked/k=1_$folder$"):
        s3(key, b"")
    for key in ("marked/k=1/a.csv", "run[1]/a.csv", "run2/a.csv"):
        s3(key, f"key,y\n{key},1\n".encode())
    for path, key in {"marked": "marked/k=1", "run[1]": "run[1]", "run[1]/*.csv": "run[1]", "run[23]": "run2"}.items():
        assert read_table(f"s3://data/{path}")["key"] == [f"{key}/a.csv"]
    assert not notices_of("s3://data/marked").warnings


def test_a_change_in_s3(s3):
    assert_change_is_noticed("s3://data/changing", lambda content: s3("changing", content))


def test_logged_tables_in_s3(s3, tmp_path, monkeypatch):
    write_deltalake(tmp_path, pl.DataFrame({"k": ["a b", "a b", "c"], "x": [1, 2, 3]}).to_arrow(), partition_by="k")
    DeltaTable(tmp_path).delete("x = 2")
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        s3(f"lake/delta/{path.relative_to(tmp_path).as_posix()}", path.read_bytes())
    # The variable for S3 alone prevails over the general one.
    with web_server() as other, monkeypatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL_S3", os.environ["AWS_ENDPOINT_URL"])
        patch.setenv("AWS_ENDPOINT_URL", f"http://{other.host}")
        table = read_table("s3://data/lake/delta")
    assert sorted(zip(table["k"], table["x"], strict=True)) == [("a b", 1), ("c", 3)]
    s3("ice/data/a.parquet", parquet())
    s3("ice/metadata/v1.metadata.json", b"{}")
    for path in ("lake", "lake/delta/k=c", "lake/delta/**/*.parquet", "ice", "ice/data"):
        with pytest.raises(srb_cli.InputError, match="Iceberg table" if "ice" in path else "Delta table"):
            read_table(f"s3://data/{path}")


def test_workers_fetch_their_own_rows(s3, monkeypatch):
    s3("shared.parquet", parquet(TABLE[:200]))
    with web_server() as web, cluster(1) as (address, _):
        web.files["/t"] = parquet(TABLE[200:])
        # With no text among the columns, this process has no reason to look at any row.
        monkeypatch.setattr("srb_cli.tables.formats.parquet.ParquetPiece._read_plain", None)
        model = {"formula": "real ~ a + b", "resamples": 20}
        result = srb_cli.fit(["s3://data/shared.parquet", f"http://{web.host}/t"], scheduler=address, **model)
    assert_same_fit(result, srb_cli.fit(TABLE, **model))
