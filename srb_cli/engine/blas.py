"""The number of threads inside the linear algebra library."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy  # noqa: F401  (the controller finds only libraries that are already loaded)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> Any:
    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[Any]:
    """Takes effect at once, and is undone on leaving the `with` block."""
    return _controller().limit(limits=count, user_api="blas")
