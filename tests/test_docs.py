"""The manual names every flag and field, and its links and examples work."""

import json
import re
import shlex

import pytest
import typer

from srb_cli.cli.main import COMMANDS, _application
from tests.support import FIXTURES, ROOT, SAMPLES

PAGES = [ROOT / "README.md", SAMPLES / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_documented(name):
    command = typer.main.get_command(_application([])).commands[name]
    flags = {flag for parameter in command.params for flag in parameter.opts if flag.startswith("-")}
    assert len(flags) > 10 and flags <= set(re.findall(r"(?<![\w-])--?[a-zA-Z][a-z-]*", MANUAL))


def test_every_json_field_is_documented():
    result = json.loads((FIXTURES / "result-v1.json").read_text())
    parts = [part[0] if isinstance(part, list) and part else part for part in result.values()]
    fields = {*result, *(field for part in parts if isinstance(part, dict) for field in part)}
    assert fields <= set(re.findall(r"`(\w+)`", (ROOT / "docs/scripting.md").read_text()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_examples_on_the_sample_data_run(srb, tmp_path):
    (tmp_path / "sample_data").symlink_to(SAMPLES)
    examples = re.findall(r"(?:^|`)srb ([^`\n]*sample_data/[^`\n]*)", MANUAL.replace("\\\n", " "), re.M)
    assert len(examples) > 8
    for example in examples:
        assert srb(*shlex.split(example, comments=True)).code == 0, example
