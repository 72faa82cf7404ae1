"""An `Uncertainty` as a model file holds it: a few numbers in the document, and arrays by name."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from srb_cli.common.arrays import Array
from srb_cli.covariance.sandwich import Covariance
from srb_cli.inference.small_sample.fourth_moments import Exact, Folded, FourthMoments
from srb_cli.inference.uncertainty import Uncertainty


def store(uncertainty: Uncertainty) -> tuple[dict[str, Any], dict[str, Array]]:
    """The document, which has each array's name in its place, and the arrays."""
    arrays: dict[str, Array] = {}

    def name(kind: str, array: Array | None) -> str | None:
        if array is None:
            return None
        known = next((key for key, each in arrays.items() if each is array), None)
        arrays[key := known or f"{kind}_{len(arrays)}"] = array
        return key

    moments = uncertainty.small_sample
    assert moments is None or isinstance(moments, FourthMoments)
    document = {
        "df": uncertainty.df if math.isfinite(uncertainty.df) else None,
        "literal": uncertainty.literal,
        "negligible": uncertainty.negligible,
        "covariances": [
            {"factor": name("factor", each.factor), "meat": name("meat", each.meat), "scale": each.scale}
            for each in uncertainty.covariances
        ],
        "unit_leverage": uncertainty.unit_leverage and name("unit_leverage", uncertainty.unit_leverage.factor),
        "fourth_moments": moments and [each and [name("moments", array) for array in each] for each in moments],
    }
    return document, arrays


def restore(document: dict[str, Any], load: Callable[[str], Array], rows: int) -> Uncertainty:
    """The inverse of `store`, for factors with so many rows. Raises ValueError where the parts do not fit together."""

    def checked(name: str, *shape: int | None) -> Array:
        array = load(name)
        fits = all(wanted in (None, size) for wanted, size in zip(shape, array.shape, strict=True))
        if not (fits and array.dtype.kind in "fi" and np.isfinite(array).all()):
            raise ValueError
        return array

    def polynomial(names: list[str]) -> Exact | Folded:
        if len(names) == 1:
            return Exact(checked(names[0], *[size * (size + 1) // 2] * 2))
        slots, starts = checked(names[0], size, None), checked(names[1], None)
        np.add.reduceat(slots[0], starts)  # Raises if a start is out of range.
        return Folded(slots, starts)

    covariances = []
    for each in document["covariances"]:
        width = (factor := checked(each["factor"], rows, None)).shape[1]
        covariances.append(
            Covariance(factor, each["meat"] and checked(each["meat"], width, width), each["scale"] + 0.0)
        )
    size, unit_leverage, moments = covariances[0].factor.shape[1], document["unit_leverage"], document["fourth_moments"]
    return Uncertainty(
        tuple(covariances),
        max(float(document["df"] or math.inf), 1),
        bool(document["literal"]),
        float(document["negligible"]),
        unit_leverage and Covariance(checked(unit_leverage, rows, None)),
        moments and FourthMoments(polynomial(moments[0]), moments[1] and polynomial(moments[1])),
    )
