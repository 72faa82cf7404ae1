"""The choice of the subsample size b."""

import math
from typing import NamedTuple

from srb_cli.common.notices import Notices
from srb_cli.common.options import BootstrapOptions

FEWEST_SLOTS = 2000


class Size(NamedTuple):
    slots: int
    reason: str
    as_asked: bool = True


def _ceiling(value: float) -> int:
    """10000**0.5 is 100, whichever way the power is rounded."""
    return math.ceil(value * (1 - 1e-14))


def size_for_gamma(units: int, gamma: float) -> int:
    """b = n^gamma, rounded up."""
    return min(_ceiling(units**gamma), units)


def requested_size(options: BootstrapOptions, units: int) -> Size | None:
    """The b that the options ask for, or None if they leave the choice to the data."""
    if options.method == "rb":
        return Size(units, "the classical bootstrap takes no subsample")
    if options.gamma is not None:
        return Size(size_for_gamma(units, options.gamma), f"set by --gamma {options.gamma:g}")
    if options.subsample_size is not None:
        return Size(min(options.subsample_size, units), "set by --subsample-size")
    if (gain := options.time_gain) is not None:
        slots = _ceiling(units * (options.resamples - gain) / (gain * options.resamples))
        return Size(min(slots, units), f"set by --time-gain {gain:g}")
    return None


def default_size(units: int, terms: int, kurtosis: float | None) -> Size:
    """The default b, as in docs/method.md. `kurtosis` is the pool's for single draws, and None for summed ones."""
    needs = {"n^0.6": units**0.6, f"at least {FEWEST_SLOTS:,}": FEWEST_SLOTS, "10 for each term": 10 * terms}
    if kurtosis is not None:
        needs[f"enough for residuals with excess kurtosis {kurtosis:.3g}"] = 100 * abs(kurtosis) * math.sqrt(terms)
    reason = max(needs, key=needs.__getitem__)
    if needs[reason] >= units:
        return Size(units, f"no subsample, as its default size is {reason}")
    return Size(_ceiling(needs[reason]), f"the default here, {reason}")


def choose_size(options: BootstrapOptions, units: int, terms: int, kurtosis: float | None, notices: Notices) -> Size:
    """The b to use, with a warning if the user's own is too small or too large."""
    default, size = default_size(units, terms, kurtosis), requested_size(options, units)
    if size is None:
        return default
    if (options.subsample_size or 0) > units:
        notices.warn("subsample_lowered", f"--subsample-size is above n = {units:,}, and is lowered to that.")
    if size.slots < min(terms, units) and options.fold == "calibrated":
        raised = Size(min(units, 2 * terms), "raised to twice the number of terms", False)
        notices.warn(
            "subsample_raised",
            f"b = {size.slots:,} is below the {terms:,} terms, which the calibrated fold cannot do with; it is "
            f"raised to {raised.slots:,}.",
        )
        size = raised
    faults = {
        "at most the square root of n": size.slots <= math.sqrt(units),
        "under twice the number of terms": size.slots < 2 * terms,
    }
    if kurtosis is not None and size.slots < 25 * abs(kurtosis) * math.sqrt(terms):
        faults[f"small for residuals with excess kurtosis {kurtosis:.3g}"] = True
    if size.slots < units and any(faults.values()):
        notices.warn(
            "small_subsample",
            f"b = {size.slots:,} is {' and '.join(fault for fault in faults if faults[fault])}, so quantiles may be "
            f"off. --subsample-size {default.slots}, which is the default here, would be safer.",
        )
    return size
