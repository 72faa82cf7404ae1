"""The real process, as cron and shell scripts run it."""

import gzip
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import srb_cli
from tests.support import COMMAND, SAMPLES, mixed_table

FLIGHTS = SAMPLES / "flights.csv"
posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has no such signal or limit")


def run(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, **options)


def test_a_bare_environment_with_a_pipe_for_input():
    table = gzip.compress(mixed_table().select(größe="a", y="real").write_csv().encode())
    environment = {"LANG": "C", "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "HOME": "/nonexistent"}
    # Windows cannot start Python without this.
    environment |= {name: os.environ[name] for name in ["SYSTEMROOT"] if name in os.environ}
    process = run("fit", "-", input=table, env=environment)
    assert (process.returncode, process.stderr) == (0, b"")
    assert "größe" in process.stdout.decode()


@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing_behind(tmp_path, number):
    (tmp_path / "fit.json").write_text("old")
    command = [*COMMAND, "fit", "-", "--method", "rb", "-R", "1000000", "--scratch", ".", "-o", "fit.json"]
    with FLIGHTS.open() as table:
        process = subprocess.Popen(
            command, cwd=tmp_path, stdin=table, stderr=subprocess.PIPE, text=True,
            preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
        )  # fmt: skip
    while not list(tmp_path.glob("srb-*/*")) and process.poll() is None:
        time.sleep(0.02)
    time.sleep(0.5)
    process.send_signal(number)
    errors = process.communicate(timeout=30)[1]
    assert process.returncode == (-number if number == signal.SIGINT else 128 + number)
    assert errors == f"error: Stopped by {number.name}. No output file was replaced.\n"
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe(tmp_path, unbuffered):
    srb_cli.fit(FLIGHTS, resamples=200).save(tmp_path / "model.srb")
    process = subprocess.Popen(
        [*COMMAND, "predict", tmp_path / "model.srb", FLIGHTS], stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
    )  # fmt: skip
    process.stdout.read(10_000)
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == (b"", 141)


@posix_only
def test_a_full_disk_replaces_no_file(tmp_path):
    import resource

    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    for name in ("model.srb", "replicates.csv"):
        (tmp_path / name).write_text("old")
    process = run(
        "fit", FLIGHTS, "--save", "model.srb", "--replicates", "replicates.csv", cwd=tmp_path, preexec_fn=fill_disk
    )
    assert process.returncode == 1
    assert process.stderr.splitlines()[-1].startswith(b"error: Writing 'replicates.csv' failed")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_file_larger_than_the_address_space(tmp_path):
    # Sparse, so it costs no disk. Mapping it would fail, and reading a span of it must not.
    with open(tmp_path / "large.csv", "wb") as file:
        file.write(b"x,y\n1,2\n")
        file.truncate(2**33)
    code = (
        "import resource; from srb_cli.tables.text.records import *;"
        "resource.setrlimit(resource.RLIMIT_AS, (2**32,) * 2);"
        "span = Span('large.csv', 4, 8); print(read_span(span), scan(span, ',', 4).first_record[0]);"
        "from srb_cli.common.resources import default_budget; print(default_budget() < 0.55 * 2**32)"
    )
    process = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert process.stdout == "b'1,2\\n' 8\nTrue\n", process.stderr


def test_quiet_and_strict(srb):
    assert srb("fit", FLIGHTS, "--family", "logistic", "--strict").errors.startswith("note: ")
    assert srb("fit", FLIGHTS, "--family", "logistic", "--strict", "--quiet")[::2] == (0, "")
    outcome = srb("fit", FLIGHTS, "--family", "logistic", "--gamma", 0.4, "--strict", "--quiet", "-o", "fit.json")
    assert outcome.code == 4 and outcome.errors.startswith("warning: ")
    assert json.loads(Path("fit.json").read_text())["warnings"][0]["code"] == "small_subsample"


def imports(*arguments):
    """The output, and the modules loaded for it."""
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    process = subprocess.run(command, capture_output=True, text=True, check=True)
    return process.stdout, {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}


def test_help_loads_nothing_heavy():
    output, loaded = imports("fit", "--help")
    assert "Examples" in output and "typer" in loaded
    assert not loaded & {"numpy", "polars"}


def test_a_plain_parquet_file_loads_little(tmp_path):
    pq.write_table(mixed_table().select("a", "month", "region", "count").to_arrow(), tmp_path / "t.parquet")
    output, loaded = imports("fit", tmp_path / "t.parquet", "--family", "poisson")
    assert "region[west]" in output and "pyarrow" in loaded
    assert not loaded & {"polars", "pandas", "scipy", "pydantic", "pyarrow.compute"}


@posix_only
def test_ctrl_c_ends_a_wait_for_input():
    # --na has polars loaded before the wait.
    process = subprocess.Popen(
        [*COMMAND, "fit", "-", "--na", "9"], stdin=subprocess.PIPE, stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )  # fmt: skip
    # More than a pipe holds, so this returns only once srb is reading.
    process.stdin.write(FLIGHTS.read_bytes())
    time.sleep(0.2)
    process.send_signal(signal.SIGINT)
    assert process.wait(timeout=30) == -signal.SIGINT


def test_a_whole_number_may_have_a_point(srb):
    assert srb("fit", FLIGHTS, "-R", "200.0", "--format", "json").result["bootstrap"]["resamples"] == 200
    outcome = srb("fit", FLIGHTS, "-R", "200.5")
    assert outcome.code == 2 and "'200.5' is not a whole number" in outcome.errors


def test_the_version(srb):
    assert srb("--version") == (0, f"srb {srb_cli.__version__}\n", "")
