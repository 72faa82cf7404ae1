"""The help, the docstrings and the reference pages all follow the declarations."""

import inspect
import pydoc
import re

import pytest
import typer

import srb_cli
from srb_cli.cli.main import COMMANDS, _application
from srb_cli.cli.short_help import COMMON_FLAGS
from srb_cli.common.options.keywords import GROUPS
from tests.manual import reference
from tests.support import ROOT


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_page_has_not_drifted(name):
    is_current = (ROOT / "docs" / name).read_text(encoding="utf-8") == reference.PAGES[name]()
    assert is_current, f"docs/{name} is out of date. Run: {reference.COMMAND}"


def listed_flags(output):
    plain = re.sub(r"\x1b\[[\d;]*m", "", output)
    return {flag for line in re.findall(r"^[│|](?: (?=-)| +(?=-\w ))(-\S+)", plain, re.M) for flag in line.split()}


@pytest.mark.parametrize("name", COMMANDS)
def test_short_and_long_help(srb, name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    command = typer.main.get_command(_application([name])).commands[name]
    declared = {max(each.opts, key=len) for each in command.params if each.param_type_name == "option"}
    short, long = srb(name, "-h"), srb(name, "--help")
    assert short.code == long.code == 0 and "Examples" in short.output and "Examples" in long.output
    assert declared <= listed_flags(long.output)
    assert declared & listed_flags(short.output) == {*COMMON_FLAGS[name].split(), "--output"} < declared


@pytest.mark.parametrize("name", GROUPS)
def test_help_describes_each_keyword(name):
    function = getattr(srb_cli, name)
    text = pydoc.render_doc(function, renderer=pydoc.plaintext)
    keywords = [each.name for each in inspect.signature(function).parameters.values() if each.kind is each.KEYWORD_ONLY]
    assert len(keywords) > 5
    for keyword in keywords:
        assert len(re.findall(rf"^    {keyword}(?: \(--[a-z-]+\))?\n        \S", text, re.M)) == 1, keyword
