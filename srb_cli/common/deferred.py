"""Libraries that are imported on first use: the optional ones, and polars.

Polars takes longer to load than a plain Parquet file does, and such a file does not need it.
"""

import os
import signal
import sys
from contextlib import suppress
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


def install_advice(package: str) -> str:
    """The sentence that says how to add a package to the environment that srb runs in, whichever tool made it."""
    python, package = (f'"{text}"' if set(text) & set(" [&(") else text for text in (sys.executable, package))
    if os.path.exists(os.path.join(sys.prefix, "pipx_metadata.json")):
        return f"Install it with: pipx inject {os.path.basename(sys.prefix)} {package}"
    if find_spec("pip") is None:
        # uv leaves pip out of its environments.
        return f"Install it with: uv pip install --python {python} {package}"
    return f"Install it with: {python} -m pip install {package}"


def require_extra(module: str, extra: str | None, what: str, package: str | None = None) -> None:
    """Raise unless an optional module is installed, without importing it. `package` is its name on PyPI, if other."""
    with suppress(ImportError):
        if find_spec(module) is not None:
            return
    in_extra = f", which is in the extra '{extra}'" if extra else ""
    raise InputError(f"{what} needs {module}{in_extra}. {install_advice(package or module)}")


def require_pandas() -> None:
    require_extra("pandas", None, "pandas=True")


__all__ = ["install_advice", "pl", "polars_failures", "require_extra", "require_pandas"]
