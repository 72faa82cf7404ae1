"""`-h`: a command's common flags and its examples. `--help` has every flag."""

from typing import Any

MODEL_FLAGS = "--family --formula --response --predictors --weights --exposure --where --cluster --exp"
# Beside --output and --help, which every command shows.
COMMON_FLAGS = {
    "fit": f"{MODEL_FLAGS} --categorical --absorb --robust --gamma --resamples --holdout --format --plot --save",
    "models": f"{MODEL_FLAGS} --each --adjusted --by --name --format --plot",
    "table": "--exp --show --name --cells --format --plot",
    "predict": "--keep --total --by --interval --where --format",
    "effects": "--of --at --by --ratio --where --format --plot",
    "validate": "--by --against --rows --where --format --plot",
    "tariff": "--times --base --format --plot",
    "compare": "--family --formula --response --predictors --gammas --repeats --resamples --plot",
    "simulate": "--family -n -p --datasets --repeats --gammas --plot",
}


def keep_common_flags(command: Any) -> None:
    """Hide the other flags from the help of one of typer's commands. They are still understood."""
    common = {*COMMON_FLAGS[command.name].split(), "--output"}
    for parameter in command.params:
        if parameter.param_type_name == "option":
            parameter.hidden, parameter.rich_help_panel = common.isdisjoint(parameter.opts), None
    command.epilog += f"\n\nThese are the common flags. 'srb {command.name} --help' lists them all."
