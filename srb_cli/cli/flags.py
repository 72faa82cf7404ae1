"""Makes a command of a function and the groups of options that it takes."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import Field, fields
from inspect import Parameter, Signature
from typing import Annotated, Any, get_args, get_origin

import typer

from srb_cli.cli.display import tell
from srb_cli.common.errors import InputError, NoEstimateError, listed, quoted
from srb_cli.common.notice_codes import WARNINGS
from srb_cli.common.notices import Notices
from srb_cli.common.options import check_gamma, require
from srb_cli.common.options.declaration import flag_names, is_repeatable

# The library's keywords, with the defaults filled in.
Arguments = dict[str, Any]
# Options by name, each with its panel in `--help`.
Group = dict[str, tuple[Field[Any], str]]

POSITIONAL = {
    "model": (str, "A file from srb fit --save."),
    "results": (list[str], "JSON files from srb fit or srb models, or - for standard input."),
    "data": (list[str], "Files (CSV, Parquet, Excel, Stata...), globs, folders, URLs, or - for standard input."),
}
# What the Tab key offers. The choices of other flags are read from their help, where that has a plain list.
CHOICES = {
    "--allow": WARNINGS,
    "--completion": ("bash", "zsh", "fish", "powershell"),
}
PLAIN_LIST = re.compile(r"(?:^|(?<=: ))[\w-]+(, [\w-]+)* or [\w-]+(?=[.;])")


def only(group: Any, *names: str) -> Group:
    """Some of a group's flags, or all."""
    wanted = [each for each in fields(group) if "flag" in each.metadata and (not names or each.name in names)]
    return {option.name: (option, group.PANEL) for option in wanted}


def command(
    *groups: type | Group, positional: Collection[str] = ("data",), without: Collection[str] = ()
) -> Callable[[Callable[[Arguments, Notices], None]], Callable[..., None]]:
    """Of two options with one name, the earlier group's counts."""
    options: Group = {}
    for group in groups:
        for name, option in (group if isinstance(group, dict) else only(group)).items():
            if name not in without:
                options.setdefault(name, option)

    def decorate(body: Callable[[Arguments, Notices], None]) -> Callable[..., None]:
        def run(**given: Any) -> None:
            notices = Notices(given.get("allow") or ())
            try:
                arguments = {name: _value(option, given, notices) for name, (option, _) in options.items()}
                body(arguments | {name: given[name] for name in positional}, notices)
            except (InputError, NoEstimateError):
                # What was decided on the way often explains the error.
                for notice in () if given.get("quiet") else [*notices.notes, *notices.warnings]:
                    tell("note", notice.message)
                raise

        parameters = [*map(_argument, positional), *(each for pair in options.values() for each in _flags(*pair))]
        run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        run.__name__, run.__doc__ = body.__name__, body.__doc__
        return run

    return decorate


def _argument(name: str) -> Parameter:
    kind, text = POSITIONAL[name]
    argument = typer.Argument(metavar=name.upper(), help=text, show_default=False)
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=Annotated[kind, argument])


def _flags(option: Field[Any], panel: str) -> Iterator[Parameter]:
    """Every flag with a value is read as a list, so that one given twice does not go unseen."""
    flag, default, kinds = option.metadata["flag"], option.metadata["default"], {option.type, *get_args(option.type)}

    def parameter(name: str, kind: Any, text: str, names: tuple[str, ...], **more: Any) -> Parameter:
        info = typer.Option(*names, help=text, rich_help_panel=flag.panel or panel, metavar=flag.value, **more)
        absent = False if kind is bool else None
        return Parameter(name, Parameter.KEYWORD_ONLY, default=absent, annotation=Annotated[kind, info])

    if bool in kinds:
        texts = flag.help.split(" / ")
        if default is not True:
            yield parameter(option.name, bool, texts[0], flag_names(option), show_default=False)
        if default is not False:
            yield parameter(f"no_{option.name}", bool, texts[-1], (f"--no-{option.name}",), show_default=False)
        return
    parser = _whole if int in kinds and str not in kinds else None
    kind = list[float] if float in kinds else list[int] if parser else list[str]
    plain = (
        ",".join(map(str, default)) if isinstance(default, tuple | dict) else "" if default is None else str(default)
    )
    more: dict[str, Any] = {"show_default": flag.shown or plain or False, "parser": parser}
    in_help = PLAIN_LIST.search(flag.help)
    if choices := CHOICES.get(flag_names(option)[-1]) or (in_help and re.split(", | or ", in_help[0])):
        more["autocompletion"] = lambda: choices
    yield parameter(
        option.name, kind | None, flag.help + " Repeatable." * is_repeatable(option), flag_names(option), **more
    )


def _whole(text: str | int) -> int:
    """Scripts that compute a number often write it as 1000.0."""
    try:
        return int(re.sub(r"\.0+\s*$", "", str(text)))
    except ValueError:
        raise typer.BadParameter(f"{quoted(text)} is not a whole number") from None


def _value(option: Field[Any], given: Mapping[str, Any], notices: Notices) -> Any:
    values, name = given.get(option.name), flag_names(option)[-1]

    def last(values: list[Any], name: str) -> Any:
        if len(set(values)) > 1:
            notices.warn("repeated_flag", f"{name} is given {listed(values)}, and only the last counts. Keep one.")
        return values[-1]

    if given.get(f"no_{option.name}"):
        require(not values, f"{name} and --no-{option.name} conflict. Keep one.")
        return False
    if not values:
        return option.metadata["default"]
    if get_origin(option.type) is Mapping:
        pairs = [pair.partition("=") for pair in values]
        for pair, (key, equals, _) in zip(values, pairs, strict=True):
            require(key and equals, f"{name} {quoted(pair)} needs a column and a level, as in {name} region=west.")
        return {key: last([pair[2] for pair in pairs if pair[0] == key], f"{name} {quoted(key)}") for key, *_ in pairs}
    return values if values is True or get_origin(option.type) is tuple else last(values, name)


def examples(*commands: str) -> str:
    return "\n\n".join(["[bold]Examples[/bold]", *commands])


def parse_gammas(text: str) -> list[float]:
    try:
        gammas = sorted({float(item) for item in text.split(",")})
    except ValueError:
        raise InputError(f"--gammas {quoted(text)} is not a list of numbers. Write it as 0.6,0.7,0.8.") from None
    for gamma in gammas:
        check_gamma("--gammas", gamma)
    return gammas
