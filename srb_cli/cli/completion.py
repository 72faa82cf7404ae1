"""`srb --completion SHELL`. The scripts hold every name themselves, so the Tab key never waits for Python."""

import re
from collections.abc import Sequence
from shlex import quote
from typing import Any, NamedTuple

from srb_cli.common.notice_codes import WARNINGS
from srb_cli.common.options import choose
from srb_cli.common.options.bootstrap import FOLDS, METHODS, POOLS, ROOTS

SHELLS = ("bash", "zsh", "fish")
# The choices of the other flags are read from their help, where that is a plain list.
CHOICES = {
    "--allow": WARNINGS,
    "--completion": SHELLS,
    "--fold": FOLDS,
    "--interval": ("mean", "response"),
    "--method": METHODS,
    "--pareto": ("classic", "lomax"),
    "--pool": POOLS,
    "--root": ROOTS,
}
PLAIN_LIST = re.compile(r"[\w-]+(, [\w-]+)* or [\w-]+(?=[.;])")
PATHS = ("FILE", "DIR")


class Option(NamedTuple):
    names: Sequence[str]
    help: str
    # What --help shows for the value, and None if the flag takes none.
    value: str | None
    choices: Sequence[str]


class Command(NamedTuple):
    name: str
    help: str
    options: list[Option]


def _describe(name: str, command: Any) -> Command:
    options = []
    for parameter in command.params:
        if (names := parameter.opts)[0].startswith("-"):
            listed = PLAIN_LIST.match(parameter.help or "")
            choices = CHOICES.get(names[-1]) or (re.split(", | or ", listed[0]) if listed else ())
            value = None if parameter.is_flag else parameter.metavar
            options.append(Option(names, parameter.help or "", value, choices))
    options.append(Option(["-h", "--help"], "Show the help.", None, ()))
    return Command(name, (command.help or "").partition("\n")[0], options)


def completion_script(shell: str, application: Any) -> str:
    write = {"bash": _bash, "zsh": _zsh, "fish": _fish}[choose("--completion", shell, SHELLS)]
    return "\n".join(write(_describe("", application), [_describe(*pair) for pair in application.commands.items()]))


def _bash(top: Command, commands: list[Command]) -> list[str]:
    def names(command: Command) -> str:
        return " ".join(name for option in command.options for name in option.names)

    lines = [
        "_srb() {",
        "    local word=$2 before=${COMP_WORDS[COMP_CWORD-1]} command=${COMP_WORDS[1]} choices=",
        "    # Bash splits --flag=value into three words.",
        "    if [[ ${COMP_WORDS[COMP_CWORD]} != = && $before == = ]]; then before=${COMP_WORDS[COMP_CWORD-2]}; fi",
        "    if [[ $COMP_CWORD == 1 || $command == -* ]]; then command=; fi",
        '    case "$command $before" in',
    ]
    for command in (top, *commands):
        for option in command.options:
            pattern = "|".join(quote(f"{command.name} {name}") for name in option.names)
            if option.choices:
                lines.append(f"        {pattern}) choices={quote(' '.join(option.choices))} ;;")
            elif option.value and option.value not in PATHS:
                lines.append(f"        {pattern}) ;;")
        # With no reply, bash offers files.
        words = " ".join([*(each.name for each in commands if command is top), names(command)])
        files = "" if command is top else "[[ $word == -* ]] || return 0; "
        lines.append(f"        '{command.name} '*) {files}choices={quote(words)} ;;")
    return [
        *lines,
        "    esac",
        "    compopt +o default 2>/dev/null",
        '    COMPREPLY=($(compgen -W "$choices" -- "$word"))',
        "}",
        "complete -o default -F _srb srb",
    ]


def _zsh_options(command: Command) -> list[str]:
    specifications = []
    for option in command.options:
        text = re.sub(r"[\[\]\\]", r"\\\g<0>", option.help)
        action = f"({' '.join(option.choices)})" if option.choices else "_files" if option.value in PATHS else " "
        for name in option.names:
            joined = "=" * bool(option.value and name.startswith("--"))
            specifications.append(quote(f"*{name}{joined}[{text}]" + f":{option.value}:{action}" * bool(option.value)))
    return specifications


def _zsh(top: Command, commands: list[Command]) -> list[str]:
    def arguments(command: Command, positional: str) -> str:
        return " \\\n                ".join(["            _arguments", *_zsh_options(command), positional]) + " ;;"

    described = " ".join(quote(f"{each.name}:{each.help}") for each in commands)
    lines = [
        "#compdef srb",
        "_srb() {",
        f"    local -a subcommands=({described})",
        '    case "$CURRENT ${words[2]}" in',
    ]
    lines += ["        '2 '*|*' -'*)", arguments(top, "'1:command:{_describe command subcommands}'")]
    for command in commands:
        lines += [f"        *' {command.name}')", "            shift words; (( CURRENT-- ))"]
        lines.append(arguments(command, "'*:file:_files'"))
    # The script is either sourced, or loaded from fpath as the body of the function.
    return [*lines, "    esac", "}", 'if [[ ${funcstack[1]} == _srb ]]; then _srb "$@"; else compdef _srb srb; fi']


def _fish(top: Command, commands: list[Command]) -> list[str]:
    def text(value: str) -> str:
        return "'" + re.sub(r"['\\]", r"\\\g<0>", value) + "'"

    lines = [f"complete -c srb -n __fish_use_subcommand -f -a {each.name} -d {text(each.help)}" for each in commands]
    for command in (top, *commands):
        condition = "__fish_use_subcommand" if command is top else f"'__fish_seen_subcommand_from {command.name}'"
        for option in command.options:
            parts = [f"-l {name[2:]}" if name.startswith("--") else f"-s {name[1:]}" for name in option.names]
            if option.value:
                parts.append("-r -F" if option.value in PATHS else "-x")
            if option.choices:
                # With a tab, a choice does not take the flag's help for its own.
                parts.append("-a " + text(" ".join(f"{choice}\\t" for choice in option.choices)))
            lines.append(f"complete -c srb -n {condition} {' '.join(parts)} -d {text(option.help)}")
    return lines
