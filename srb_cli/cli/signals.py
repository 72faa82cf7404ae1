"""Turns the signals that end a run into an exception, so that scratch and half-written files are removed."""

import signal
from types import FrameType

ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Interrupted(BaseException):
    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def _interrupt(number: int, _: FrameType | None) -> None:
    # A second signal must not cut the clean-up short.
    for each in ENDING:
        signal.signal(each, signal.SIG_IGN)
    raise Interrupted(number)


def catch_signals() -> None:
    for number in ENDING:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
        elif hasattr(signal, "pthread_sigmask"):
            # As under nohup, or in the background of a script. Polars would put its own handler on an ignored signal.
            signal.pthread_sigmask(signal.SIG_BLOCK, [number])
