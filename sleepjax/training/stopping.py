"""SIGTERM and Ctrl-C as a request to stop, which the loop grants after a checkpoint."""

import contextlib
import contextvars
import signal
import threading
from collections.abc import Iterator

from sleepjax.runtime.hosts import on_any_host, vote


class Stopped(KeyboardInterrupt):
    """Training was asked to stop, and has saved a checkpoint."""

    def __init__(self, number: int) -> None:
        super().__init__("A checkpoint is saved. Run the same command again to resume.")
        self.exit_code = 128 + number


class StopRequests:
    def __init__(self) -> None:
        self.signals: list[int] = []

    def requested(self, step: int) -> bool:
        """Every host gets the same answer."""
        return vote(step, bool(self.signals))

    def note(self, number: int, _: object) -> None:
        if number == signal.SIGINT and number in self.signals:
            raise KeyboardInterrupt  # A second Ctrl-C does not wait.
        self.signals.append(number)

    def context(self) -> contextvars.Context:
        """For another thread, which signals do not reach: in it, `stop_requests` gives these."""
        context = contextvars.copy_context()
        context.run(_OUTER.set, self)
        return context


_OUTER: contextvars.ContextVar[StopRequests | None] = contextvars.ContextVar("stop", default=None)


@contextlib.contextmanager
def stop_requests() -> Iterator[StopRequests]:
    """The block must end on a checkpoint. If a signal has come by then, `Stopped` is raised."""
    requests, before = _OUTER.get() or StopRequests(), {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGINT):
            before[number] = signal.signal(number, requests.note)
    try:
        yield requests
        if on_any_host(bool(requests.signals)):
            raise Stopped(requests.signals[0] if requests.signals else signal.SIGTERM)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
