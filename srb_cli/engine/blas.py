"""The number of threads inside the linear algebra library. It is the process's, so concurrent fits must share it."""

import threading
from functools import cache
from typing import Any, Self

import numpy  # noqa: F401  (the controller finds only libraries that are already loaded)
from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_limits: dict[object, int] = {}
_originals: list[int] = []


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class blas_threads:
    """A limit from now until the `with` block is left. The lowest holds, and the last to leave restores the rest."""

    def __init__(self, count: int) -> None:
        self.change(count)

    def change(self, count: int | None) -> None:
        with _lock:
            if not _limits:
                _originals[:] = [library.get_num_threads() for library in _libraries()]
            _limits.pop(self, None)
            if count is not None:
                _limits[self] = count
            for library, original in zip(_libraries(), _originals, strict=True):
                library.set_num_threads(min(_limits.values(), default=original))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.change(None)
