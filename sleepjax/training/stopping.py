"""SIGTERM and Ctrl-C as a request to stop, which the loop grants after a checkpoint."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class Stopped(KeyboardInterrupt):
    """Training was asked to stop, and has saved a checkpoint."""

    def __init__(self, number: int) -> None:
        super().__init__("A checkpoint is saved. Run the same command again to resume.")
        self.exit_code = 128 + number


@contextlib.contextmanager
def stop_requests() -> Iterator[list[int]]:
    """The signals that have come so far. A second Ctrl-C does not wait."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
