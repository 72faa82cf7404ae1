"""Shares tasks between the calling thread and its helpers. A future for each would cost a short pass too much."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from queue import SimpleQueue
from typing import Any


class Relay:
    def __init__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self._function, self._items = function, items
        # The places of the items that may be begun, and then each with its result or its error.
        self._open = deque[int]()
        self._done = SimpleQueue[tuple[int, Any, BaseException | None]]()

    def in_order(self, executor: Executor, helpers: int) -> Iterator[Any]:
        """Results in the order of the items, so that sums repeat to the last bit, with few waiting at a time."""
        count, ahead = len(self._items), 2 * (helpers + 1)
        helping: list[Future[None]] = []
        outcomes: dict[int, tuple[Any, BaseException | None]] = {}
        self._open.extend(range(min(ahead, count)))
        try:
            for due in range(count):
                if due + ahead < count:
                    self._open.append(due + ahead)
                helping = [each for each in helping if not each.done()]
                wanted = min(helpers, len(self._open), count - 1)
                helping += [executor.submit(self._help) for _ in range(wanted - len(helping))]
                while due not in outcomes:
                    if self._done.empty():
                        # A signal is no Exception, and so does not wait.
                        self._do_next(Exception)
                    place, result, error = self._done.get()
                    outcomes[place] = result, error
                result, error = outcomes.pop(due)
                if error is not None:
                    raise error
                yield result
        finally:
            self._open.clear()

    def _help(self) -> None:
        while self._do_next(BaseException):
            pass

    def _do_next(self, kept: type[BaseException]) -> bool:
        """Whether there was an item. Errors of the kind `kept` wait for their turn, so that the earliest is raised."""
        try:
            place = self._open.popleft()
        except IndexError:
            return False
        try:
            self._done.put((place, self._function(self._items[place]), None))
        except kept as error:
            self._done.put((place, None, error))
        return True
