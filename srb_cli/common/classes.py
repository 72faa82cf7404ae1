"""A lighter data class. Each generated method is compiled at import, which came to a tenth of a short run."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def structure(cls: Class) -> Class:
    """Generates `__init__` alone. Instances compare by identity, and mypy is what keeps them from being changed."""
    # Without a docstring, `dataclass` would work one out from the signature.
    cls.__doc__ = cls.__doc__ or cls.__name__
    dataclass(cls, eq=False, repr=False)
    return cls
