"""The manual names every field and code, and its links and examples work."""

import re
import shlex

import polars as pl
import pytest

import srb_cli
from srb_cli.common.notice_codes import NOTES, WARNINGS
from tests.report.notice_calls import codes_in_source
from tests.support import ROOT, SAMPLES, mixed_table

PAGES = [ROOT / "README.md", SAMPLES / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES)


def fields_of(value, path=()):
    """Each field's path, and its value."""
    if isinstance(value, list):
        for item in value:
            yield from fields_of(item, path)
    # The keys of these are the user's own names.
    elif isinstance(value, dict) and not {"missing_by_column", "references", "cluster_counts"} & set(path):
        for key, item in value.items():
            yield (*path, key), item
            yield from fields_of(item, (*path, key))


def test_every_json_field_is_documented():
    table = mixed_table().with_columns(twin=pl.col("a") + pl.col("b") / 100, b=pl.col("b").shift())
    asked = {"exp": True, "anova": True, "estimates": "lift = exp(a)", "tests": "a"}
    # Some options exclude others.
    models = [
        {"formula": "binary ~ b + twin + a + region", "family": "logistic", "firth": True, "counts": "weight"},
        {"formula": "binary ~ a + b", "family": "logistic", "cluster": "firm", "holdout": 0.3, "where": "a > 1"},
        {"formula": "events ~ a + b | firm", "family": "binomial", "trials": "trials", "cluster": ["firm", "month"]},
        {"formula": "real ~ a | firm"},
        {"formula": "real ~ 1 | a ~ count", "sampling_weights": "weight", "strata": "region"},
        {"formula": "real ~ 1 | a + years ~ twin + region"},
        {"formula": "real ~ a + s(b) + (1 | firm)", "cv": 2},
        {"formula": "real ~ a + b", "penalty": "ridge"},
        {"formula": "count ~ a", "family": "negative-binomial", "exposure": "years", "where": "b > 2"},
        {"formula": "count ~ a + twin", "family": "tweedie", "power": 1.5, "weights": "weight", "max_vif": 5},
    ]
    results = [srb_cli.fit(table, **model, **({} if "max_vif" in model else asked)).to_dict() for model in models]
    results.append(srb_cli.fit(SAMPLES / "randhie.parquet", resamples=20, holdout=0.2).to_dict())
    # Only the flags of `srb validate` fill these.
    unfilled = {("validation", name) for name in ("groups", "against", "against_metrics", "comparison", "double_lift")}
    found = [(path, value) for path, value in fields_of(results) if path not in unfilled]
    empty = {path for path, _ in found} - {path for path, value in found if value not in (None, [], {})}
    assert not empty, "Add the option that fills these fields to this test."

    text = (ROOT / "docs/scripting.md").read_text().partition("## The JSON result")[2].partition("\n## ")[0]
    top, *sections = text.split("\n### ")
    parts = {name: section for section in sections for name in re.findall(r"`(\w+)`", section.partition("\n")[0])}
    missing = {".".join(path) for path, _ in found if f"`{path[-1]}`" not in parts.get(path[0], top)}
    assert not missing, f"docs/scripting.md lacks these fields: {sorted(missing)}"


def test_every_note_and_warning_is_listed():
    source = codes_in_source()
    kinds = {}
    for code, kind in source:
        kinds[code] = "unknown" if (code, "unknown") in source else "either" if code in kinds else kind
    places = {code: where for (code, _), where in source.items()}
    page = dict(re.findall(r"^\| `(\w+)` \| (\w+) \| \S", (ROOT / "docs/messages.md").read_text(), re.M))
    faults = [f"Remove {code}, which is never given." for code in {*page, *WARNINGS, *NOTES} - set(kinds)]
    for code, kind in kinds.items():
        kind = page.get(code, "warning") if kind == "unknown" else kind
        name, codes = ("NOTES", NOTES) if kind == "note" else ("WARNINGS", WARNINGS)
        if page.get(code) != kind:
            faults.append(f"docs/messages.md needs the row | `{code}` | {kind} | ... |, for {places[code]}.")
        if code not in codes:
            faults.append(f"{name} in srb_cli/common/notice_codes.py needs {code}, for {places[code]}.")
    assert not faults, "\n".join(faults)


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
