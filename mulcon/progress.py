"""Progress reporting and cooperative cancellation for long computations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def checkpoint(message: str = "") -> None:
    """Pass `message` to the progress listener, if any, which cancels by raising `KeyboardInterrupt`."""
    if listener := _listener.get():
        listener(message)


@contextmanager
def use_progress_listener(listener: Callable[[str], None]) -> Iterator[None]:
    """Send the message of each `checkpoint` in the block to `listener`."""
    with _listener.set(listener):
        yield
