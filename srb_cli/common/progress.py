"""Where a run is, and where its time went."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


class Progress:
    """Times the phases of a run. A subclass that overrides `show` also displays them."""

    def __init__(self) -> None:
        self.started = time.perf_counter()
        self.seconds: dict[str, float] = {}
        self.label = ""
        self.tracking = False

    def show(self, done: int, total: int) -> None:
        """Called as the work named by `label` advances."""

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self.label = self.label if self.tracking else name
        started = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - started

    def track(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        """Report each item's completion. Only the outermost loop is shown, as it alone knows the time left."""
        if self.tracking:
            yield from items
            return
        self.tracking = True
        try:
            self.show(0, total)
            for done, item in enumerate(items, start=1):
                yield item
                self.show(done, total)
        finally:
            self.tracking = False

    def elapsed(self) -> float:
        return time.perf_counter() - self.started
