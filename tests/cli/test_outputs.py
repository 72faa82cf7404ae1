"""Output files are replaced together or not at all, and the message says which."""

import errno
import os
import signal
import subprocess
from pathlib import Path

import pytest

import srb_cli
from srb_cli.cli import signals
from srb_cli.common.outputs import Outputs
from srb_cli.report.formats.page import Page
from srb_cli.tables.text import records
from tests.support import COMMAND, mixed_table

FIT = ("fit", "table.csv", "-y", "real", "-x", "a")
posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has no such owners or devices")


@pytest.fixture(autouse=True)
def table(srb):
    mixed_table().write_csv("table.csv")


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_a_failure_on_the_last_output_puts_the_others_back(srb, monkeypatch):
    def refuse_the_result(source, target, replace=os.replace):
        if target.endswith("fit.json") and source != target:
            raise PermissionError(errno.EPERM, "Operation not permitted")
        replace(source, target)

    for name in ("model.srb", "fit.json"):
        Path(name).write_text("old")
    before = contents()
    monkeypatch.setattr(os, "replace", refuse_the_result)
    outcome = srb(*FIT, "--save", "model.srb", "--replicates", "new.csv", "-o", "fit.json")
    assert outcome.code == 1 and "fit.json' failed" in outcome.errors and "no file was replaced" in outcome.errors
    assert contents() == before


def test_a_signal_while_the_outputs_take_their_places(srb, monkeypatch):
    def interrupted(source, target, replace=os.replace):
        replace(source, target)
        if source != target:
            signals._interrupt(signal.SIGTERM, None)

    monkeypatch.setattr(signals, "ENDING", [])
    monkeypatch.setattr(os, "replace", interrupted)
    outcome = srb(*FIT, "--save", "model.srb", "-o", "fit.json")
    assert (outcome.code, outcome.errors) == (143, "error: Stopped by SIGTERM. The outputs were already complete.\n")
    assert contents().keys() == {"table.csv", "model.srb", "fit.json"}


@posix_only
def test_modes_and_owners(monkeypatch):
    Path("old").touch()
    os.chmod("old", 0o640)
    owner = (12, 34) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    os.chown("old", *owner)
    # Other threads would make their files under a umask that was changed to be read.
    monkeypatch.delattr(os, "umask")
    with Outputs({"a": "old", "b": "new"}, []) as outputs, outputs.open("a") as old, outputs.open("b"):
        old.write(b"fresh")
    status = os.stat("old")
    assert (status.st_uid, status.st_gid, status.st_mode & 0o777, status.st_size) == (*owner, 0o640, 5)
    assert os.stat("new").st_mode == os.stat("table.csv").st_mode


@posix_only
@pytest.mark.parametrize("name", ["/dev/stderr", "link"])
def test_a_log_is_appended_to(name):
    Path("log").write_text("earlier\n")
    Path("link").symlink_to("/dev/fd/2")
    with open("log", "a") as log:
        subprocess.run([*COMMAND, *FIT, "--format", "csv", "-o", name], stderr=log, check=True)
    assert Path("log").read_text().startswith("earlier\nterm,")


def test_predict_blames_the_input_that_failed(srb, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    srb(*FIT, "--save", "model.srb")
    monkeypatch.setattr(records, "read_span", fail)
    outcome = srb("predict", "model.srb", "table.csv", "-o", "out.csv")
    assert outcome.code == 2 and outcome.errors.startswith("error: 'table.csv' cannot be read: Input/output error")


def test_a_forked_process_says_why_it_cannot_fit(monkeypatch):
    srb_cli.fit("table.csv", response="real", predictors="a", where="abs(a) > 0")
    monkeypatch.setattr(os, "getpid", lambda: -1)
    with pytest.raises(srb_cli.SrbError, match="spawn"):
        srb_cli.fit("table.csv", response="real", predictors="a", where="abs(a) > 0")


def test_a_long_name_stays_whole_above_its_figures():
    page = Page()
    page.table(["term", "value"], [["a" * 79 + "日本" + "xyz", "1"]])
    assert [line.strip() for line in page.render().decode().splitlines()[2:4]] == ["a" * 79 + "日本xyz", "1"]
