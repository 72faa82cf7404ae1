"""Users' text stays text: on a terminal, in a spreadsheet, and in HTML, Markdown and LaTeX."""

import html
import re

# Control codes, line separators, and the marks that reverse the direction of text.
CONTROLS = "\\x00-\\x08\\x0b\\x0c\\x0e-\\x1f\\x7f-\\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069"
FORMULA_START = r"^\s*[=+\-@]|^[\t\r]"
_ON_ONE_LINE = re.compile(f"[{CONTROLS}\t\r\n\ud800-\udfff]")
# With GitHub's and Pandoc's additions. What cannot be markup where it stands is left, so that the source stays legible.
_MARKDOWN = "|".join(
    [
        r"[\\`*\[\]|~&$#^@{}]",
        r"<(?! )",
        r"(?<![^\W_])_|_(?![^\W_])",
        r"^[>=:]|^[-+](?!\d)",
        r"(?<=-)-|:(?=//)|(?<=www)\.",
    ]
)
_LATEX = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    # At the start of a row, these would be read as part of the line break before them.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
}


def visible(text: str) -> str:
    return _ON_ONE_LINE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def for_spreadsheet(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running the cell as a formula."""
    return ("'" if re.match(FORMULA_START, text) else "") + visible(text)


def for_html(text: str) -> str:
    """A notebook reads what stands between two dollar signs as mathematics, unless a tag comes between them."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(visible(text)))


def for_markdown(text: str) -> str:
    text = re.sub(_MARKDOWN, r"\\\g<0>", visible(text).strip())
    # "1. " would start a list.
    return re.sub(r"^(\d+)([.)])(?= |$)", r"\1\\\2", text)


def for_latex(text: str) -> str:
    text = "".join(_LATEX.get(character, character) for character in visible(text))
    # Two of these in a row would be set as one dash or quotation mark.
    return re.sub(r"([-,])(?=\1)", r"\1{}", text)
