"""`--show`: from what the user wrote to the names of coefficients."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from srb_cli.common.errors import InputError, quoted, suggestion
from srb_cli.design.layout import Layout
from srb_cli.design.specification import Term
from srb_cli.formula.expressions import Expression, Variable
from srb_cli.formula.tokens import BARE_NAME


def terms_by_column(layout: Layout) -> dict[str, Term]:
    return {name: layout.predictors.terms[number] for name, number in zip(layout.names, layout.terms, strict=True)}


def select(wanted: Sequence[str], layout: Layout) -> list[str]:
    """The names that --show asks for, in its order. One that --max-vif has since dropped is passed over."""
    return list(dict.fromkeys(name for _, found in _look_up(wanted, terms_by_column(layout)) for name in found))


def check_selection(wanted: Sequence[str], layout: Layout, flag: str = "--show") -> None:
    """Raise if part of the flag's value matches nothing. Called before the fit, so that a slip does not cost one."""
    _check(wanted, terms_by_column(layout) if wanted else {}, flag)


def term_of(name: str) -> str:
    """The name of a coefficient's term, such as age:region for age:region[west]."""
    return re.sub(r"\[.*?\](?=:|$)", "", name)


def select_among(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """`check_selection` and `select` for the coefficients of several models, of which only the names are known."""

    def variable(text: str) -> Variable:
        columns = re.findall(rf"`([^`]+)`|({BARE_NAME})(?![\w.(=])", text) if "(" in text else []
        return Variable(Expression(text, ("name", text), (text, *map("".join, columns))), False)

    terms = {
        name: Term(tuple(map(variable, split_outside_brackets(term_of(name), ":"))) * (name != "(Intercept)"))
        for name in names
    }
    _check(wanted, terms)
    return list(dict.fromkeys(name for _, found in _look_up(wanted, terms) for name in found))


def _check(wanted: Sequence[str], terms: dict[str, Term], flag: str = "--show") -> None:
    for text, found in _look_up(wanted, terms):
        if not found:
            choices = [*(term.name for term in terms.values()), *(terms if "[" in text else ())]
            raise InputError(f"{flag} names {quoted(text)}, which matches no term. {suggestion(text, choices)}")


def _look_up(wanted: Sequence[str], terms: dict[str, Term]) -> Iterator[tuple[str, list[str]]]:
    for value in map(str, wanted):
        # A name may itself hold a comma, or a star.
        if found := _named(value, terms):
            yield value, found
            continue
        for text in [part for part in split_outside_brackets(value, ",") if part] or [value]:
            yield text, _named(text, terms) or _globbed(text, terms)


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at the separator, but not within brackets or backticks, as in poly(age,2)."""
    parts, depth, quoting = [""], 0, False
    for character in text:
        quoting ^= character == "`"
        depth += 0 if quoting else (character in "([") - (character in ")]")
        if character == separator and depth <= 0 and not quoting:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _loosely(name: str) -> list[str]:
    """Without letter case, blanks, backticks, a factor's wrapper, or the order of an interaction's variables."""
    name = re.sub(r"\b(?:C|factor)\(([^()]*)\)", r"\1", name).replace("^", "**")
    return sorted(re.sub(r"[\s`]", "", part).casefold() for part in split_outside_brackets(name, ":"))


def _named(text: str, terms: dict[str, Term]) -> list[str]:
    for form in (str, _loosely):
        key = form(text)
        found = [name for name, term in terms.items() if key in (form(name), form(term.name))]
        using = [
            name
            for name, term in terms.items()
            if any(form(column) == key for variable in term.variables for column in variable.expression.names)
        ]
        # A variable brings its transforms along, and its interactions only if it is in no other term.
        chosen = {*found, *(name for name in using if len(terms[name].variables) == 1)} or set(using)
        if chosen:
            return [name for name in terms if name in chosen]
    return [name for name, term in terms.items() if not term.variables and text.casefold() == "intercept"]


def _globbed(text: str, terms: dict[str, Term]) -> list[str]:
    """The names that match a pattern. Brackets stand for themselves, since every level's name has them."""
    pattern = text.casefold().replace("[", "[[]")
    return [
        name for name, term in terms.items() if any(fnmatchcase(each.casefold(), pattern) for each in (name, term.name))
    ]
