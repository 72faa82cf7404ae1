"""Stata, SPSS and SAS files. They store whole rows, so each is copied once to Parquet."""

import codecs
import json
import mmap
import os
import re
import subprocess
import sys

from srb_cli.common.errors import InputError, SrbError, format_path
from srb_cli.common.notices import Notices
from srb_cli.common.options import ReadOptions
from srb_cli.engine.base import Workplace
from srb_cli.tables import detection
from srb_cli.tables.detection import Format
from srb_cli.tables.formats.value_labels import LabelledFile, LabelSummary


def open_statistical(
    path: str, label: str, kind: Format, options: ReadOptions, workplace: Workplace, notices: Notices
) -> LabelledFile:
    detection.library("pyreadstat", label, kind)
    _check_whole(path, label, kind)
    labelled = options.labels is not False
    if catalog := _catalog(label) if labelled and kind == Format.SAS else None:
        notices.note("value_labels", f"The value labels of {format_path(label)} are from {format_path(catalog)}.")
    encoding = options.encoding and _iconv_name(options.encoding)
    request = {"path": path, "kind": kind, "labelled": labelled, "catalog": catalog, "encoding": encoding}
    with workplace.scratch.create() as file:
        found = json.loads(_copy_in_subprocess(json.dumps(request | {"target": file.name, "budget": workplace.budget})))
        if number := found.get("errno"):
            raise OSError(number, os.strerror(number))
    if re.search("encoding|character set|codec", found.get("fault", "")):
        raise InputError(
            f"The text in {format_path(label)} cannot be read as {options.encoding or 'its declared encoding'}. "
            "Name the true encoding, as in --encoding windows-1252."
        )
    if "fault" in found:
        raise detection.damaged(label, found["fault"])
    return LabelledFile(file.name, label, LabelSummary(**found), options, notices)


def _iconv_name(encoding: str) -> str:
    """The library's name for an encoding. It lacks many of Python's, such as latin-1 and mac_roman."""
    name = codecs.lookup(encoding).name.removesuffix("-sig").replace("iso8859", "iso-8859")
    return {"mac-roman": "macintosh", "shift_jis": name}.get(name, name.replace("_", "-"))


def _copy_in_subprocess(request: str) -> str:
    """A damaged file can crash the library, which must not take the user's notebook with it."""
    command = [sys.executable, "-P", "-m", "srb_cli.tables.formats.statistical_copy"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, input=request.encode(), capture_output=True, env=environment)
    if done.returncode in (1, -9):
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "it was killed"
        raise SrbError(
            f"The reader of Stata, SPSS and SAS files failed ({reason}). Check the install, or lower --memory."
        )
    return json.dumps({"fault": "its reader crashed"}) if done.returncode else done.stdout.splitlines()[-1].decode()


def _check_whole(path: str, label: str, kind: Format) -> None:
    """What the library would pass over: labels that are cut off, or a second table that it takes for more rows."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content[:11] == b"<stata_dta>" and b"</stata_dta>" not in content[-100:]:
            raise detection.damaged(label, "its end is missing")
        if kind == Format.TRANSPORT and len(content) % 80:
            raise detection.damaged(label, "it ends inside a record")
        member = b"HEADER RECORD*******MEMB"
        if kind == Format.TRANSPORT and content.find(member, content.find(member) + 1) >= 0:
            raise InputError(f"{format_path(label)} holds several tables. Save the one to fit in a file of its own.")


def _catalog(path: str) -> str | None:
    """SAS keeps value labels in a file of their own."""
    beside = (os.path.splitext(path)[0] + ".sas7bcat", os.path.join(os.path.dirname(path), "formats.sas7bcat"))
    return next(filter(os.path.isfile, beside), None) if os.path.isfile(path) else None
