"""The real process, as cron and shell scripts run it."""

import gzip
import json
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import srb_cli
from tests.support import COMMAND, SAMPLES, mixed_table

FLIGHTS = SAMPLES / "flights.csv"


def run(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, **options)


def test_a_bare_environment_with_a_pipe_for_input():
    table = gzip.compress(mixed_table().select(größe="a", y="real").write_csv().encode())
    environment = {"LANG": "C", "LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "HOME": "/nonexistent"}
    process = run("fit", "-", input=table, env=environment)
    assert (process.returncode, process.stderr) == (0, b"")
    assert "größe" in process.stdout.decode()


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
    assert process.returncode == 128 + number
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


def test_a_full_disk_replaces_no_file(tmp_path):
    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    for name in ("model.srb", "replicates.csv"):
        (tmp_path / name).write_text("old")
    process = run(
        "fit", FLIGHTS, "--save", "model.srb", "--replicates", "replicates.csv", cwd=tmp_path, preexec_fn=fill_disk
    )
    assert process.returncode == 1
    assert process.stderr.startswith(b"error: Writing 'replicates.csv' failed")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


def test_quiet_and_strict(srb):
    assert srb("fit", FLIGHTS, "--family", "logistic", "--strict").errors.startswith("note: ")
    assert srb("fit", FLIGHTS, "--family", "logistic", "--strict", "--quiet")[::2] == (0, "")
    outcome = srb("fit", FLIGHTS, "--family", "logistic", "--gamma", 0.4, "--strict", "--quiet", "-o", "fit.json")
    assert outcome.code == 4 and outcome.errors.startswith("warning: ")
    assert json.loads(Path("fit.json").read_text())["warnings"][0]["code"] == "small_subsample"


def test_help_loads_nothing_heavy():
    process = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "fit", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in process.stderr.splitlines()}
    assert "Examples" in process.stdout and "typer" in loaded
    assert not loaded & {"numpy", "polars"}


def test_the_version(srb):
    assert srb("--version") == (0, f"srb {srb_cli.__version__}\n", "")
