"""A page as LaTeX, to be taken into a document with \\input."""

import re
from collections.abc import Sequence

from srb_cli.report.formats.escaping import for_latex
from srb_cli.report.formats.page import Page

PREAMBLE = r"% Needs \usepackage[T1]{fontenc} and \usepackage{booktabs,longtable}."
# A longer table would run off the foot of the page, and a longer name would push the figures off its side.
MOST_ROWS = 35
LONGEST_NAME = 28
NUMBER = r"-?(?:[\d.,]+|inf)(?:e[-+]\d+)?"
# A number, a bound such as < 0.001, or an estimate with its stars and, in brackets, its error and its interval.
FIGURES = re.compile(rf"(?:< )?(?:{NUMBER}\**)?(?: ?\({NUMBER}(?: to {NUMBER})?\))*")


def _figure(cell: str) -> str:
    """With true minus signs and raised stars. A cell may also hold a level's name, so digits are never rewritten."""
    if not FIGURES.fullmatch(cell):
        return for_latex(cell)
    return re.sub(r"\*+", r"$^{\g<0>}$", re.sub(r"<|(?<!e)-", r"$\g<0>$", cell))


def _breakable(text: str) -> str:
    """Names and paths have no blanks at which a line could end."""
    return r"\allowbreak{}".join(map(for_latex, re.split(r"(?<=[_:/])(?=\w)", text)))


class LatexPage(Page):
    def __init__(self) -> None:
        super().__init__()
        self._add(PREAMBLE)
        self._add(r"\par\begingroup\small\raggedright\tabcolsep=4pt")

    def gap(self) -> None:
        self._add(r"\medskip")

    def say(self, text: str, style: str = "", label: str = "") -> None:
        if not text:
            return
        text = rf"\textbf{{{_breakable(text)}}}" if style == "bold" else _breakable(text)
        start = rf"\hangindent=6em\makebox[6em][l]{{{for_latex(label)}}}" if label else ""
        self._add(rf"\noindent{start}{{}}{text}\par" + r"\nopagebreak" * (style == "bold"))

    def footnote(self, text: str, mark: str = "") -> None:
        raised = rf"\textsuperscript{{{for_latex(mark)}}} " if mark else ""
        self._add(rf"\noindent{{\footnotesize {raised}{_breakable(text)}\par}}")

    def table(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[str]],
        dim: Sequence[int] = (),
        marks: Sequence[str] = (),
        rules: Sequence[int] = (),
    ) -> None:
        long, wide = len(rows) > MOST_ROWS, any(len(row[0]) > LONGEST_NAME for row in rows)
        columns = (
            (r"p{0.3\linewidth}" if wide else "l") + ("c" if rules else "r") * (len(header) - 1) + "@{}l" * bool(marks)
        )
        self._add(rf"\begin{{longtable}}[l]{{{columns}}}" if long else rf"\noindent\begin{{tabular}}{{{columns}}}")
        if long:
            # An unseen row of the widest cells, or the heading would miss its columns until LaTeX is run again.
            widest = [max(column, key=len) for column in zip(*rows, strict=True)]
            self._add("{}" + " & ".join(["" if wide else for_latex(widest[0]), *map(_figure, widest[1:])]) + r" \kill")
        self._add(r"\toprule")
        self._add(" & ".join(map(for_latex, header)) + r" \\")
        self._add(r"\midrule" + r"\endhead" * long)
        for index, (name, *cells) in enumerate(rows):
            if index in rules:
                self._add(r"\midrule")
            parts = [rf"\raggedright {_breakable(name)}" if wide else for_latex(name), *map(_figure, cells)]
            if marks and marks[index]:
                parts.append(rf"\textsuperscript{{{for_latex(marks[index])}}}")
            # The braces keep booktabs' rule from reading "(Intercept)" as its argument.
            self._add("{}" + " & ".join(parts) + (r" \tabularnewline" if wide else r" \\"))
        self._add(r"\bottomrule")
        self._add(r"\end{longtable}" if long else r"\end{tabular}\par\smallskip")

    def render(self) -> bytes:
        return super().render() + b"\\endgroup\n"
