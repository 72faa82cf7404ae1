"""The `srb` command: its subcommands, and the one place where an error becomes a message and an exit code."""

import errno
import io
import os
import re
import signal
import sys
from contextlib import suppress
from importlib import import_module
from typing import Annotated, NoReturn

import typer
from typer.completion import completion_init, get_completion_script, shell_complete

from srb_cli.cli import flags
from srb_cli.cli.display import tell
from srb_cli.cli.short_help import keep_common_flags
from srb_cli.cli.signals import Interrupted, catch_signals, delivery, die_of_interrupt, release_signals
from srb_cli.common.errors import InputError, SrbError
from srb_cli.common.options import choose
from srb_cli.common.resources import address_limit, format_size
from srb_cli.common.scratch import remove_leftovers
from srb_cli.common.version import __version__

# The shell's convention for a process that a signal ended.
SIGNAL_EXIT = 128
CLOSED_PIPE_EXIT = 141
# The completion scripts call srb with this variable set.
COMPLETE = "_SRB_COMPLETE"

# Each is a function in a module of the same name.
COMMANDS = ("fit", "models", "table", "predict", "effects", "validate", "tariff", "compare", "simulate")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"srb {__version__}")
        raise typer.Exit


def _show_completion(context: typer.Context, shell: str | None) -> None:
    if shell is not None and not context.resilient_parsing:
        shell = choose("--completion", shell, flags.CHOICES["--completion"])
        # As bytes, since bash would stumble over Windows' line ends.
        typer.echo(get_completion_script(prog_name="srb", complete_var=COMPLETE, shell=shell).encode())
        raise typer.Exit


def srb(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", metavar=" ", callback=_show_version, is_eager=True)
    ] = False,
    completion: Annotated[
        str | None,
        typer.Option(
            help="Print the completion script for bash, zsh, fish or powershell.",
            metavar="SHELL",
            callback=_show_completion,
            is_eager=True,
            autocompletion=lambda: flags.CHOICES["--completion"],
        ),
    ] = None,
) -> None:
    """Fit a generalized linear model to a table of any size, and see how far its estimates can be trusted."""


def _application(arguments: list[str]) -> typer.Typer:
    """With the one command that is asked for, since typer takes its time over each one's flags."""
    application = typer.Typer(
        add_completion=False,
        rich_markup_mode="rich",
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        epilog=flags.examples("srb fit data.csv --family logistic --gamma 0.8", "srb fit -h"),
    )
    application.callback()(srb)
    for name in [name for name in COMMANDS if [name] == arguments[:1]] or COMMANDS:
        module = import_module(f"srb_cli.cli.{name}")
        application.command(epilog=module.EXAMPLES)(getattr(module, name))
    return application


def _invoke(arguments: list[str]) -> int:
    """Typer's own runner is bypassed, as it would answer a closed pipe and bad usage in its own way."""
    command = typer.main.get_command(_application(arguments))
    if instruction := os.environ.get(COMPLETE):
        completion_init()
        return shell_complete(command, {}, "srb", COMPLETE, instruction)
    if "-h" in arguments and "--help" not in arguments and arguments[0] in COMMANDS:
        keep_common_flags(command.commands[arguments[0]])  # type: ignore[attr-defined]
    try:
        with command.make_context("srb", list(arguments) or ["--help"]) as context:
            command.invoke(context)
    except typer.Exit as ending:
        return ending.exit_code if arguments else 2
    except Exception as error:
        # The class of usage errors moves between versions of typer; this method does not.
        if not hasattr(error, "format_message"):
            raise
        path = getattr(getattr(error, "ctx", None), "command_path", "srb")
        tell("error", f"{error.format_message().rstrip('.')}. See '{path} --help'.")
        return 2
    return 0


def _out_of_memory() -> str:
    if limit := address_limit():
        return f"The {format_size(limit)} that ulimit -v allows ran out. Raise it, or lower --memory and --threads."
    return "The machine ran out of memory. Give srb a smaller budget with --memory."


def run(arguments: list[str]) -> int:
    delivery.done = False
    try:
        return _invoke(arguments)
    except SrbError as error:
        tell("error", str(error))
        return error.exit_code
    except (Interrupted, KeyboardInterrupt) as error:
        number = getattr(error, "number", signal.SIGINT)
        state = "The outputs were already complete" if delivery.done else "No output file was replaced"
        tell("error", f"Stopped by {signal.Signals(number).name}. {state}.")
        return SIGNAL_EXIT + number
    except BrokenPipeError:
        return CLOSED_PIPE_EXIT
    except MemoryError:
        tell("error", _out_of_memory())
    except OSError as error:
        message = f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}."
        tell("error", _out_of_memory() if error.errno == errno.ENOMEM else message)
    except SystemExit:
        raise
    except BaseException as error:
        if os.environ.get("SRB_TRACEBACK"):
            raise
        tell("error", f"srb failed by a fault of its own ({error!r}). Run with SRB_TRACEBACK=1, and report it.")
    return 1


def _explain_quotes(arguments: list[str]) -> None:
    """cmd.exe hands single quotes on as they are, and splits the text between them at each blank."""
    if sys.platform == "win32" and any(re.fullmatch(r"(--[a-z-]+=)?'\S*", each) for each in arguments):
        tell("note", 'cmd.exe does not take single quotes. Use double ones, as in --formula "y ~ x".')


def main() -> NoReturn:
    # A log is in UTF-8, as the results are, whatever the locale or the code page.
    if isinstance(sys.stderr, io.TextIOWrapper) and not sys.stderr.isatty():
        sys.stderr.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")
    catch_signals()
    try:
        if (code := run(sys.argv[1:])) == InputError.exit_code:
            _explain_quotes(sys.argv[1:])
        remove_leftovers()
        release_signals()
    except Interrupted as error:
        # It came as the run was ending anyway.
        code = SIGNAL_EXIT + error.number
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    if code == SIGNAL_EXIT + signal.SIGINT:
        die_of_interrupt()
    # Taking the interpreter down costs a tenth of a short run. Only matplotlib has anything to tidy on exit.
    if "matplotlib" in sys.modules:
        sys.exit(code)
    os._exit(code)
