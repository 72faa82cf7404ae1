"""Markdown, LaTeX and HTML, read back by parsers that are not ours."""

import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from srb_cli.report.formats.escaping import for_latex
from srb_cli.report.formats.html_page import HtmlPage
from srb_cli.report.formats.latex_page import LatexPage
from srb_cli.report.formats.markdown_page import MarkdownPage
from tests.support import mixed_table

PIECES = [*"\\`*_[](){}<>|~&$#^@%!-+=:.,'\"é", "a", "1", " ", "<b>", "&amp;", "](x)", "--", "1. ", "~~", "\\par"]
TEXT = st.lists(st.sampled_from(PIECES), min_size=1, max_size=8).map("".join).map(str.strip).filter(bool)
NAMES = ["[x]_*a*", "$a^$", "<b>b</b>&amp;", "50% #1 {x}~\\", "a|b--c", "*", "\\input{absent}"]


class Reading(HTMLParser):
    """The tags of some HTML, and the text of each cell or paragraph."""

    def __init__(self, html, *blocks):
        super().__init__()
        self.blocks, self.tags, self.texts, self.open = blocks, set(), [], False
        self.feed(html)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)
        if tag in self.blocks:
            self.texts.append("")
            self.open = True

    def handle_endtag(self, tag):
        self.open &= tag not in self.blocks

    def handle_data(self, data):
        if self.open:
            self.texts[-1] += data


def from_markdown(text):
    return Reading(MarkdownIt().enable(["table", "strikethrough"]).render(text), "p", "th", "td", "li")


@settings(max_examples=200)
@given(TEXT)
@example("- a")
@example("1. a")
@example("_a_")
def test_text_stays_text_in_markdown(text):
    page = MarkdownPage()
    page.say(text)
    page.say(text, "bold")
    page.say(text, label="Data")
    page.table([text, "x"], [[text, text]], marks=["t"])
    page.footnote(text, "t")
    found = from_markdown(page.render().decode())
    assert found.texts == [text, text, f"Data: {text}", text, "x", "", text, text, "t", f"t: {text}"]
    assert found.tags == {"p", "strong", "ul", "li", "table", "thead", "tbody", "tr", "th", "td"}


@settings(max_examples=100)
@given(TEXT)
def test_text_stays_text_in_html(text):
    page = HtmlPage()
    page.say(text)
    page.table([text, "x"], [[text, text]])
    page.footnote(text)
    found = Reading(page.render().decode().partition("\n")[2], "div", "th", "td")
    assert found.texts == [text, text, "x", text, text, text]
    assert found.tags <= {"div", "span", "table", "thead", "tbody", "tr", "th", "td"}


@settings(max_examples=100)
@given(TEXT)
def test_latex_gets_no_command_and_no_special_character_from_text(text):
    symbols = r"\\text(backslash|asciitilde|asciicircum|less|greater|bar|asciigrave|quotesingle)\{\}"
    rest = re.sub(symbols + r"|\\texttt\{\\char34\}|\\[#$%&_{}]|\{[\[\]*]?\}", " ", for_latex(text))
    assert not re.search(r"[\\#$%&_{}~^<>|\[\]*]|--", rest)


def test_a_long_latex_table_breaks_across_pages():
    page = LatexPage()
    page.table(["Term", "Estimate"], [["a", "-1.5"]] * 60, marks=["L"] * 60)
    text = page.render().decode()
    assert r"\begin{longtable}" in text and text.count(r"a & $-$1.5 & \textsuperscript{L} \\") == 60


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX and Poppler")
def test_the_latex_compiles_and_shows_the_names(srb):
    pl.DataFrame(np.random.default_rng(0).normal(size=(50, 8)), [*NAMES, "y"]).write_csv("a_table.csv")
    assert srb("fit", "a_table.csv", "-o", "fit.tex").code == 0
    document = r"\documentclass{article}\usepackage[T1]{fontenc}\usepackage{lmodern,booktabs,longtable}"
    Path("paper.tex").write_text(document + r"\begin{document}\input{fit}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, capture_output=True, input=b"")
    text = subprocess.run(["pdftotext", "-layout", "paper.pdf", "-"], check=True, capture_output=True, text=True).stdout
    assert [name for name in [*NAMES, "a_table.csv"] if name not in text] == []


def test_a_document_has_the_figures_of_the_table_and_its_warnings(srb):
    mixed_table().select("a", copy="a", y="real").write_csv("table.csv")
    row = next(line.split() for line in srb("fit", "table.csv").output.splitlines() if line.startswith("a "))
    markdown = srb("fit", "table.csv", "--format", "markdown").output
    cells = from_markdown(markdown).texts
    assert cells[cells.index("a") :][:5] == row[:5] and cells[-1].startswith("Warning: Left out as aliased")
    latex = srb("fit", "table.csv", "--format", "latex").output
    assert " & ".join(row[:5]) in latex and "Left out as aliased" in latex
    srb("compare", "table.csv", "--repeats", 2, "-R", 100, "-o", "gain.md")
    assert "RB" in from_markdown(Path("gain.md").read_text()).texts


@pytest.mark.parametrize(
    ("command", "cell"),
    [(["effects"], "a, slope"), (["validate"], "Gini"), (["predict", "--total", "--by", "region"], "*north*")],
)
def test_the_commands_after_a_fit_write_markdown(srb, command, cell):
    mixed_table().select("a", pl.format("*{}*", "region").alias("region"), "real").write_csv("table.csv")
    srb("fit", "table.csv", "--save", "model.srb")
    assert cell in from_markdown(srb(*command, "model.srb", "table.csv", "--format", "markdown").output).texts
