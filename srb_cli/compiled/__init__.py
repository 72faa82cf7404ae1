"""The optional routines in C. Without them, NumPy and polars do the same work, to the same numbers but for rounding."""

import os
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from srb_cli.compiled import _routines as routines

    available: bool
else:
    try:
        from srb_cli.compiled import _routines as routines
    except ImportError:
        routines = None
    available = routines is not None and os.environ.get("SRB_PURE_PYTHON", "") in ("", "0")

__all__ = ["available", "routines"]
