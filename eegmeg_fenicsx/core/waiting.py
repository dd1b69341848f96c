"""Do a chore in the time that another process takes. Threads would race for Python's warning filters."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_chore: ContextVar[Callable[[], None]] = ContextVar("chore", default=lambda: None)


@contextmanager
def while_waiting(chore: Callable[[], None]) -> Iterator[None]:
    """Have `chore` called whenever the block waits for another process, which may be never."""
    token = _chore.set(chore)
    try:
        yield
    finally:
        _chore.reset(token)


def use_the_wait() -> None:
    _chore.get()()
