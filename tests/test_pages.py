import mmap

import numpy as np
import pytest

from srb_cli.common import pages


def advice_at(address):
    """The kernel's flags for the mapping that holds an address."""
    inside = False
    with open("/proc/self/smaps") as lines:
        for first, *rest in map(str.split, lines):
            if not first.endswith(":"):
                start, stop = (int(end, 16) for end in first.split("-"))
                inside = start <= address < stop
            elif inside and first == "VmFlags:":
                return {"hg", "nh"} & set(rest)


@pytest.mark.parametrize("shape", [(0, 5), (3, 7), (9, 250_001)])
def test_an_array_is_like_any_other(shape):
    array, values = pages.empty(*shape), np.random.default_rng(0).random(shape)
    array[:] = values
    assert array.flags.c_contiguous and array.flags.aligned
    np.testing.assert_array_equal(array, values)
    for kept in (np.arange(shape[1]) % 50 != 1, np.zeros(shape[1], bool)):
        np.testing.assert_array_equal(pages.compress(array, kept), values[:, kept])


@pytest.mark.skipif(pages._small_pages(mmap.PAGESIZE) is None, reason="needs a choice of pages")
@pytest.mark.parametrize(("seconds", "advice"), [([1] * 20, "hg"), ([9, 1, 1, 50], "nh")])
def test_huge_pages_are_given_up_once_one_is_slow(monkeypatch, seconds, advice):
    times = iter(seconds)
    monkeypatch.setattr(pages, "_seconds_to_get", lambda *_: next(times))
    monkeypatch.setattr(pages, "_last_slow", 0)
    monkeypatch.setattr(pages, "monotonic", lambda: 100)
    for array in [pages.empty(9, 250_001), pages.empty(9, 250_001)]:
        assert advice_at(array[-1].ctypes.data) == {advice}
