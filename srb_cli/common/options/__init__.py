"""Everything a caller can choose, declared once and checked before any file is read. Light enough for `--help`."""

from srb_cli.common.options.bootstrap import FOLDS, ROOTS, BootstrapOptions, QuestionOptions
from srb_cli.common.options.declaration import (
    check_fraction,
    check_gamma,
    check_positive,
    choose,
    flag,
    gather,
    require,
)
from srb_cli.common.options.model import ModelOptions
from srb_cli.common.options.penalties import PenaltyOptions
from srb_cli.common.options.reading import ReadOptions
from srb_cli.common.options.running import OutputOptions, ResourceOptions

__all__ = [
    "FOLDS",
    "ROOTS",
    "BootstrapOptions",
    "ModelOptions",
    "OutputOptions",
    "PenaltyOptions",
    "QuestionOptions",
    "ReadOptions",
    "ResourceOptions",
    "check_fraction",
    "check_gamma",
    "check_positive",
    "choose",
    "flag",
    "gather",
    "require",
]  # fmt: skip
