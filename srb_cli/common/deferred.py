"""Polars, imported on first use: it takes longer to load than a plain Parquet file does, and such a file needs none."""

import signal
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any


@cache
def _load() -> ModuleType:
    import polars

    # Polars wraps the handler of Ctrl-C in such a way that it would no longer end a wait on a pipe.
    if hasattr(signal, "siginterrupt"):
        signal.siginterrupt(signal.SIGINT, True)
    return polars


class _Polars:
    def __getattr__(self, name: str) -> Any:
        # Tools that inspect a module's globals ask for such names.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(_load(), name)


if TYPE_CHECKING:
    import polars as pl
else:
    pl = _Polars()


def polars_failures(*others: type[BaseException]) -> tuple[type[BaseException], ...]:
    return pl.exceptions.PolarsError, pl.exceptions.PanicException, *others


__all__ = ["pl", "polars_failures"]
