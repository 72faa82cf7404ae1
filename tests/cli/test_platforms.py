"""What differs on Windows and macOS. `make test-windows` runs the tests that need Windows itself."""

import os
import platform
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import srb_cli
from srb_cli import compiled
from srb_cli.cli.main import COMMANDS
from srb_cli.common import deferred, resources, scratch
from srb_cli.common.outputs import Outputs
from tests.support import COMMAND, ROOT, SAMPLES, assert_same_fit, mixed_table

windows_only = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")
PANEL = {"formula": "count ~ a + b | firm + month", "family": "poisson", "resamples": 20}


@pytest.mark.skipif(sys.platform != "win32" and platform.machine() not in ("aarch64", "arm64"), reason="for wheels")
def test_the_dense_routines_are_used_with_avx2_or_neon(with_routines):
    features = np._core._multiarray_umath.__cpu_features__
    assert compiled.routines.has_wide_vectors() == (features["AVX2"] or features["NEON"])


def test_a_scratch_file_that_cannot_be_deleted_yet_goes_later(tmp_path, monkeypatch):
    refused = set()

    def unlink(path, unlink=os.unlink, **options):
        if str(tmp_path) in str(path) and path not in refused:
            refused.add(path)
            raise PermissionError(13, "The file is in use")
        unlink(path, **options)

    expected = srb_cli.fit(table := mixed_table(30_000), **PANEL)
    monkeypatch.setattr(os, "unlink", unlink)
    assert_same_fit(srb_cli.fit(table, memory="1MB", scratch=tmp_path, **PANEL), expected, 1e-4)
    scratch.remove_leftovers()
    assert refused and not list(tmp_path.iterdir())


@windows_only
@pytest.mark.parametrize(("more", "code"), [([], 0), (["--estimate", "log(a - 9)", "--test", "a = 0, a = 1"], 2)])
def test_absorbing_rows_that_spill_leaves_no_scratch_file(tmp_path, more, code):
    mixed_table(30_000).write_parquet(tmp_path / "t.parquet")
    flags = ["--formula", PANEL["formula"], "--family", "poisson", "--memory", "1MB", "--scratch", ".", *more]
    process = subprocess.run([*COMMAND, "fit", "t.parquet", *flags], cwd=tmp_path, capture_output=True)
    assert process.returncode == code, process.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["t.parquet"]


def test_the_default_budget_follows_the_machines_memory(tmp_path, monkeypatch):
    psutil = pytest.importorskip("psutil")
    monkeypatch.setattr(resources, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "address_limit", lambda: None)
    assert resources.default_budget() == pytest.approx(0.6 * psutil.virtual_memory().total, 0.01)


@pytest.mark.parametrize(("limits", "limit"), [((2**63 - 1,) * 2, None), ((-1, -1), None), ((2**33, 2**63 - 1), 2**33)])
def test_an_unlimited_address_space_is_no_limit(monkeypatch, limits, limit):
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda _: limits)
    assert resources.address_limit() == limit


@windows_only
def test_an_output_that_another_program_holds_is_refused_before_the_work(srb):
    Path("fit.csv").write_text("old")
    with open("fit.csv") as file:
        outcome = srb("fit", SAMPLES / "flights.csv", "-y", "absent", "-o", "fit.csv")
        assert outcome.code == 2 and "open in another program" in outcome.errors and file.read() == "old"
    assert srb("fit", SAMPLES / "flights.csv", "-o", "fit.csv").code == 0


def test_files_on_a_drive_that_numbers_none_are_told_apart(tmp_path, monkeypatch):
    def stat(*arguments, stat=os.stat, **options):
        mode, _, *rest = stat(*arguments, **options)
        return os.stat_result([mode, 0, *rest])

    for name in ("in", "out"):
        (tmp_path / name).touch()
    monkeypatch.setattr(os, "stat", stat)
    assert "-o" in Outputs({"-o": tmp_path / "out"}, [str(tmp_path / "in")])
    with pytest.raises(srb_cli.InputError, match="also an input"):
        Outputs({"-o": tmp_path / "in"}, [str(tmp_path / "in")])


def test_redirected_messages_are_utf_8(tmp_path):
    mixed_table().select("real", größe日本="a").write_parquet(path := tmp_path / "t.parquet")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    process = subprocess.run([*COMMAND, "fit", path, "-y", "größe日"], capture_output=True, env=environment)
    assert process.stderr.endswith("Did you mean 'größe日本'?\n".encode())


@windows_only
def test_ctrl_break_leaves_nothing_behind(tmp_path):
    """The process signals itself, since there may be no console to send the key through."""
    code = (
        "import glob, signal, threading, time; from srb_cli.cli.main import main\n"
        "def press():\n"
        "    while not glob.glob('srb-*/*'): time.sleep(0.02)\n"
        "    time.sleep(1); signal.raise_signal(signal.SIGBREAK)\n"
        "threading.Thread(target=press, daemon=True).start(); main()"
    )
    flags = ["--method", "rb", "-R", "100000", "--memory", "1MB", "--scratch", ".", "-x", "hour", "-o", "fit.json"]
    command = [sys.executable, "-c", code, "fit", SAMPLES / "flights.parquet", *flags]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (process.returncode, process.stderr) == (149, "error: Stopped by SIGBREAK. No output file was replaced.\n")
    assert not list(tmp_path.iterdir())


@windows_only
def test_single_quotes_in_cmd_are_explained():
    line = subprocess.list2cmdline([*COMMAND, "fit", str(SAMPLES / "flights.csv")]) + " --formula 'late ~ hour'"
    process = subprocess.run(line, shell=True, capture_output=True, text=True)
    assert process.returncode == 2 and "Use double ones" in process.stderr


def test_the_examples_use_quotes_that_every_shell_takes():
    examples = "\n".join(import_module(f"srb_cli.cli.{name}").EXAMPLES for name in COMMANDS)
    commands = re.findall(r"^srb [^#\n]*", examples + "\n" + (ROOT / "README.md").read_text("utf-8"), re.M)
    assert len(commands) > 15 and not [each for each in commands if "'" in re.sub(r'"[^"]*"', "", each)]


@pytest.mark.parametrize(
    ("tool", "command"),
    [
        ("pipx", 'pipx inject srb-cli "dask[distributed]"'),
        ("uv", 'uv pip install --python "/my tools/python" "dask[distributed]"'),
        ("pip", '"/my tools/python" -m pip install "dask[distributed]"'),
    ],
)
def test_the_advice_installs_an_extra_where_srb_runs(srb, tmp_path, monkeypatch, tool, command):
    (prefix := tmp_path / "srb-cli").mkdir()
    if tool == "pipx":
        (prefix / "pipx_metadata.json").touch()
    monkeypatch.setattr(sys, "prefix", str(prefix))
    monkeypatch.setattr(sys, "executable", "/my tools/python")
    monkeypatch.setattr(deferred, "find_spec", lambda name: name if name == tool else None)
    outcome = srb("fit", SAMPLES / "flights.csv", "--scheduler", "tcp://127.0.0.1:1")
    assert outcome.code == 2 and outcome.errors.endswith(f"Install it with: {command}\n")
