"""Polars, imported on first use: it takes longer to load than a plain Parquet file does, and such a file needs none."""

import os
import signal
from functools import cache
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, Any

from srb_cli.common.errors import InputError, SrbError


@cache
def _load() -> tuple[ModuleType, int]:
    """Polars, and the process in which its threads run."""
    import polars

    # Polars wraps the handler of Ctrl-C in such a way that it would no longer end a wait on a pipe.
    if hasattr(signal, "siginterrupt"):
        signal.siginterrupt(signal.SIGINT, True)
    return polars, os.getpid()


class _Polars:
    def __getattr__(self, name: str) -> Any:
        # Tools that inspect a module's globals ask for such names.
        if name.startswith("_"):
            raise AttributeError(name)
        polars, process = _load()
        if process != os.getpid():
            raise SrbError(
                "This process was forked after srb had used polars, whose threads do not survive a fork, so it would "
                "hang. Start the pool with multiprocessing.get_context('spawn'), or before the first fit."
            )
        return getattr(polars, name)


if TYPE_CHECKING:
    import polars as pl
else:
    pl = _Polars()


def polars_failures(*others: type[BaseException]) -> tuple[type[BaseException], ...]:
    return pl.exceptions.PolarsError, pl.exceptions.PanicException, *others


def require_pandas() -> None:
    if find_spec("pandas") is None:
        raise InputError("pandas=True needs pandas. Install it with: pip install pandas")


__all__ = ["pl", "polars_failures", "require_pandas"]
