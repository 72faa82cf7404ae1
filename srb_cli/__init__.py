"""Generalized linear models with subsampled residual bootstrap intervals.

The names in `__all__` are the public interface. Every submodule is private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from srb_cli.common.errors import InputError, NoEstimateError, SrbError
from srb_cli.common.version import __version__

if TYPE_CHECKING:
    from srb_cli.api import fit
    from srb_cli.runs.applying import load
    from srb_cli.runs.effects import effects
    from srb_cli.runs.models import models
    from srb_cli.runs.pricing import tariff
    from srb_cli.runs.result import Result
    from srb_cli.runs.scoring import predict
    from srb_cli.runs.side_by_side import table
    from srb_cli.runs.validating import validate

__all__ = ["InputError", "NoEstimateError", "Result", "SrbError", "__version__", "fit", "predict"]
__all__ += ["effects", "load", "validate"]
__all__ += ["models", "table", "tariff"]

# Loaded on first use, so that `srb --help` does not wait for numpy and polars.
_HOMES = {"fit": "api", "predict": "runs.scoring", "Result": "runs.result"}
_HOMES |= {"effects": "runs.effects", "load": "runs.applying", "validate": "runs.validating"}
_HOMES |= {"models": "runs.models", "table": "runs.side_by_side", "tariff": "runs.pricing"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'srb_cli' has no attribute {name!r}")
    from srb_cli.common.options.keywords import document

    document(found := getattr(import_module(f"srb_cli.{_HOMES[name]}"), name))
    return found


def __dir__() -> list[str]:
    return __all__
