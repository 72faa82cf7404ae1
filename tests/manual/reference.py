"""Writes docs/flags.md and docs/python.md from the declarations: python -m tests.manual.reference"""

import inspect
import re

import typer

import srb_cli
from srb_cli.cli.main import COMMANDS, _application
from srb_cli.common.options.keywords import GROUPS, HEADING, keyword_help
from tests.support import ROOT

COMMAND = "python -m tests.manual.reference"
NOTICE = f"<!-- Generated from the declarations. Change those, and run: {COMMAND} -->"
FLAGS_INTRODUCTION = """`srb COMMAND -h` shows a command's common flags, and `srb COMMAND --help` shows them all.
`srb --version` prints the version, and `srb --completion SHELL` the script for Tab completion.
A flag that several commands share is described under the first of them."""
PYTHON_INTRODUCTION = """`import srb_cli` gives the names on this page, and everything else in the package is private.
`help(srb_cli.fit)` shows the same text. A keyword that several functions share is described under the first of them.
[Scripting](scripting.md) has examples, and the fields of a result."""


def cell(text):
    """Outside code, Markdown would take these signs for markup."""
    parts = re.split(r"(`[^`]*`)", " ".join(text.split()))
    parts[::2] = [re.sub(r"[*<\[]", r"\\\g<0>", part) for part in parts[::2]]
    return "".join(parts).replace("|", r"\|")


def table(header, rows):
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in [header, ["---"] * len(header), *rows])


def unseen_rows(rows, owner, seen):
    """The rows that no earlier section has, and a sentence for each section that has some of the others."""
    fresh, shared = [], {}
    for row in rows:
        if (first := seen.setdefault(row, owner)) == owner:
            fresh.append(row)
        else:
            shared.setdefault(first, []).append(row[0])
    links = {first: f"[`{first}`](#{first.replace(' ', '-')})" for first in shared}
    return fresh, [f"As for {links[first]}: {', '.join(names)}." for first, names in shared.items()]


def flag_row(option):
    value = (option.metavar or "").strip()
    default = option.show_default if isinstance(option.show_default, str) else ""
    return f"`{', '.join(option.opts)} {value}".strip() + "`", option.help, default, option.rich_help_panel


def flags_page():
    commands, seen = typer.main.get_command(_application([])).commands, {}
    parts = ["# Commands and flags", NOTICE, FLAGS_INTRODUCTION]
    purposes = [f"| [`srb {name}`](#srb-{name}) | {commands[name].help.splitlines()[0]} |" for name in COMMANDS]
    parts.append("\n".join(["| Command | What it does |", "| --- | --- |", *purposes]))
    for name in COMMANDS:
        command = commands[name]
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        usage = " ".join([f"srb {name}", *(each.metavar for each in arguments), "[FLAGS]"])
        examples = command.epilog.split("\n\n")[1:]
        parts += [f"## srb {name}", inspect.cleandoc(command.help), "\n".join(["```sh", usage, *examples, "```"])]
        parts += ["\n".join(f"- `{each.metavar}`: {each.help}" for each in arguments)] * bool(arguments)
        rows = [flag_row(each) for each in command.params if each not in arguments]
        rows, shared = unseen_rows(rows, f"srb {name}", seen)
        for panel in dict.fromkeys(row[-1] for row in rows):
            parts.append(table([panel, "Meaning", "Default"], [row[:-1] for row in rows if row[-1] == panel]))
        parts += shared
    return "\n\n".join(parts) + "\n"


def call(name, function):
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    shown = [
        str(each.replace(annotation=each.empty))
        for each in parameters
        if name not in GROUPS or each.kind not in (each.KEYWORD_ONLY, each.VAR_KEYWORD)
    ]
    return f"{name}({', '.join(shown + ['**keywords'] * (name in GROUPS))})"


def python_page():
    public = {name: getattr(srb_cli, name) for name in srb_cli.__all__ if not name.startswith("_")}
    parts, seen = ["# Python reference", NOTICE, PYTHON_INTRODUCTION], {}
    for name, function in public.items():
        if inspect.isfunction(function):
            summary = inspect.getdoc(function).partition(HEADING)[0].strip()
            parts += [f"## {name}", f"`srb_cli.{call(name, function)}`", summary]
        if name in GROUPS:
            described = keyword_help(function).items()
            rows = [(f"`{keyword}`", flag and f"`{flag}`", text) for keyword, (flag, text) in described]
            rows, shared = unseen_rows(rows, name, seen)
            parts += [table(["Keyword", "Flag", "Meaning"], rows), *shared]
    methods = [each for each in inspect.getmembers(srb_cli.Result, inspect.isfunction) if each[0][0] != "_"]
    rows = [(f"`{call(name, method)}`", inspect.getdoc(method)) for name, method in methods]
    parts += ["## Result", inspect.getdoc(srb_cli.Result), table(["Method", "What it gives or does"], rows)]
    errors = {name: each for name, each in public.items() if inspect.isclass(each) and issubclass(each, Exception)}
    rows = [(f"`{name}`", inspect.getdoc(each)) for name, each in errors.items()]
    return "\n\n".join([*parts, "## Exceptions", table(["Class", "Meaning"], rows)]) + "\n"


PAGES = {"flags.md": flags_page, "python.md": python_page}

if __name__ == "__main__":
    for file_name, make in PAGES.items():
        (ROOT / "docs" / file_name).write_text(make(), encoding="utf-8", newline="\n")
