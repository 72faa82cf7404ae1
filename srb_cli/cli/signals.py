"""Turns the signals that end a run into an exception, so that scratch and half-written files are removed."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# SIGBREAK is Ctrl-Break on Windows.
ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


class Interrupted(BaseException):
    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


class Delivery:
    """The moment in which the outputs take their places. A signal waits for it, so that we can say what happened."""

    def __init__(self) -> None:
        self.under_way = self.done = False
        self.waiting: int | None = None

    @contextmanager
    def undisturbed(self) -> Iterator[None]:
        self.under_way = True
        try:
            yield
            self.done = True
        finally:
            self.under_way = False
            number, self.waiting = self.waiting, None
        if number is not None:
            raise Interrupted(number)


delivery = Delivery()


def _interrupt(number: int, _: FrameType | None) -> None:
    # A second signal must not cut the clean-up short.
    for each in ENDING:
        signal.signal(each, signal.SIG_IGN)
    if not delivery.under_way:
        raise Interrupted(number)
    delivery.waiting = number


def catch_signals() -> None:
    for number in ENDING:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
        elif hasattr(signal, "pthread_sigmask"):
            # As under nohup, or in the background of a script. Polars would put its own handler on an ignored signal.
            signal.pthread_sigmask(signal.SIG_BLOCK, [number])


def release_signals() -> None:
    """Once nothing is left to clean up."""
    for number in ENDING:
        if signal.getsignal(number) is _interrupt:
            signal.signal(number, signal.SIG_DFL)


def die_of_interrupt() -> None:
    """A shell leaves its loop only if the command died of Ctrl-C; exit 130 tells it that the key was dealt with."""
    if os.name == "posix":
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
