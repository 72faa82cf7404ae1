"""Describes the keywords of the public functions, with the help of the flags that they stand for."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from srb_cli.common import options
from srb_cli.common.options import applying, several
from srb_cli.common.options.declaration import flag_names, is_repeatable

SHARED = options.OutputOptions, options.ReadOptions, options.ResourceOptions
FITTING = options.ModelOptions, options.PenaltyOptions, options.BootstrapOptions, options.QuestionOptions, *SHARED
APPLYING = applying.ProductOptions, applying.ApplyOptions, *SHARED
# Of two options with one name, the earlier group's counts.
GROUPS: dict[str, tuple[Any, ...]] = {
    "fit": FITTING,
    "models": (several.SeveralOptions, several.TableOptions, *FITTING),
    "table": (several.TableOptions, *FITTING),
    "predict": (applying.PredictOptions, *APPLYING),
    "effects": (applying.EffectOptions, *APPLYING),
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


def keyword_help(function: Callable[..., Any]) -> dict[str, tuple[str, str]]:
    """For each keyword, its flag if it has one, and what it does."""
    declared = {each.name: each for group in GROUPS[function.__name__][::-1] for each in fields(group) if each.metadata}
    described = {}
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
    """Add the keywords to the docstring, which `python -OO` leaves out."""
    if function.__name__ in GROUPS and function.__doc__ and HEADING not in function.__doc__:
        lines = [inspect.cleandoc(function.__doc__), "", HEADING]
        for name, (flag, text) in keyword_help(function).items():
            lines += [f"{name} ({flag})" if flag else name, textwrap.indent(textwrap.fill(text, 76), "    ")]
        function.__doc__ = "\n".join(lines)
