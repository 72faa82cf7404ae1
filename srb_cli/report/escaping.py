"""Users' text stays text: on a terminal, and in a spreadsheet."""

import re

# Control codes, line separators, and the marks that reverse the direction of text.
CONTROLS = "\\x00-\\x08\\x0b\\x0c\\x0e-\\x1f\\x7f-\\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069"
FORMULA_START = r"^\s*[=+\-@]|^[\t\r]"
_ON_ONE_LINE = re.compile(f"[{CONTROLS}\t\r\n\ud800-\udfff]")


def visible(text: str) -> str:
    return _ON_ONE_LINE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def for_spreadsheet(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running the cell as a formula."""
    return ("'" if re.match(FORMULA_START, text) else "") + visible(text)
