"""The groups of options that each command takes, and the keywords that they give its Python function."""

import inspect
import os
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import Field, fields
from typing import Any, TypedDict

from srb_cli.common import options
from srb_cli.common.options import applying, several
from srb_cli.common.options.declaration import Names, flag_names, is_repeatable

SHARED = options.OutputOptions, options.ReadOptions, options.ResourceOptions
FITTING = options.ModelOptions, options.PenaltyOptions, options.BootstrapOptions, options.QuestionOptions, *SHARED
APPLYING = applying.ProductOptions, applying.ApplyOptions, *SHARED
# Of two options with one name, the earlier group's counts.
GROUPS: dict[str, tuple[Any, ...]] = {
    "fit": FITTING,
    "models": (several.SeveralOptions, *FITTING, several.TableOptions),
    "table": (several.TableOptions, *FITTING),
    "predict": (applying.PredictOptions, *APPLYING),
    "effects": (applying.EffectOptions, applying.ApplyOptions, *SHARED),
    "validate": (applying.ValidateOptions, *APPLYING),
    "tariff": (applying.TariffOptions, *APPLYING),
}
# For keywords that have no flag, or that do not work as their flag does.
OWN_HELP = {
    "intercept": "False fits the model without an intercept.",
    "header": "Whether the first row holds the columns' names. Default: detected.",
    "labels": "False reads the codes of a Stata or SPSS file in place of their value labels.",
    "define": "New columns made from others, as in {'bmi': 'kg / metres^2'}.",
    "reference": "The level of each factor that the others are compared with, as in {'region': 'west'}.",
    "pandas": "Return a pandas frame that has the index of `data`, in place of a polars frame.",
}
HEADING = "Keywords\n--------"


class TableKeywords(TypedDict, total=False):
    """The keywords of every function that reads a table, each of which takes them as `**keywords`."""

    define: Names | Mapping[str, str]
    where: Names
    allow: Names
    sheet: str | int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    skip_rows: int | None
    header: bool | None
    na: Names
    not_na: Names
    labels: bool | None
    threads: int | None
    memory: str | int | None
    scratch: str | os.PathLike[str] | None
    scheduler: str | None


def _declared(name: str) -> dict[str, Field[Any]]:
    return {each.name: each for group in GROUPS[name][::-1] for each in fields(group) if each.metadata}


def all_arguments(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """From the `locals()` of the function of this name: its own arguments, and each of `TableKeywords`."""
    for unknown in given["keywords"].keys() - TableKeywords.__annotations__:
        raise TypeError(f"{name}() got an unexpected keyword argument {unknown!r}")
    declared = _declared(name)
    defaults = {keyword: declared[keyword].metadata["default"] for keyword in TableKeywords.__annotations__}
    return {**given, **defaults, **given["keywords"]}


def keyword_help(function: Callable[..., Any]) -> dict[str, tuple[str, str]]:
    """For each keyword, its flag if it has one, and what it does."""
    declared, described = _declared(function.__name__), {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is not parameter.KEYWORD_ONLY:
            continue
        if name in OWN_HELP:
            described[name] = "", OWN_HELP[name]
            continue
        option = declared[name]
        default = option.metadata["flag"].shown or parameter.default
        text = option.metadata["flag"].help + " One value or a list." * is_repeatable(option)
        if str(default) not in ("None", "()", "False"):
            text += f" Default: {default}."
        described[name] = flag_names(option)[-1], text
    return described


def document(function: Callable[..., Any]) -> None:
    """Spell out `**keywords` in the signature, and describe each keyword in the docstring, unless -OO left it out."""
    if function.__name__ in GROUPS and "keywords" in (signature := inspect.signature(function)).parameters:
        *own, _ = signature.parameters.values()
        declared, kind = _declared(function.__name__), inspect.Parameter.KEYWORD_ONLY
        shared = [
            inspect.Parameter(name, kind, default=declared[name].metadata["default"], annotation=annotation)
            for name, annotation in TableKeywords.__annotations__.items()
        ]
        function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    if function.__name__ in GROUPS and function.__doc__ and HEADING not in function.__doc__:
        lines = [inspect.cleandoc(function.__doc__), "", HEADING]
        for name, (flag, text) in keyword_help(function).items():
            lines += [f"{name} ({flag})" if flag else name, textwrap.indent(textwrap.fill(text, 76), "    ")]
        function.__doc__ = "\n".join(lines)
