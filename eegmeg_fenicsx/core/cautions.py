"""Warnings for the user. Each step of a job collects its own and returns them, however logging is set up."""

from collections.abc import Iterator
from contextlib import contextmanager

from eegmeg_fenicsx.core.progress import log

# The open collections, innermost last. None mutes.
_open: list[list[str] | None] = []


def warn(message: str) -> None:
    """Show a warning, and give it to the steps that are at work. Not collective."""
    for messages in reversed(_open):
        if messages is None:
            return
        if message not in messages:
            messages.append(message)
    log.warning(message)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Yield a list that gains each warning of the block, once. Only rank 0's is whole."""
    messages: list[str] = []
    _open.append(messages)
    try:
        yield messages
    finally:
        _open.pop()


@contextmanager
def muted() -> Iterator[None]:
    """Neither show nor pass on the block's warnings, for work that another step speaks for."""
    _open.append(None)
    try:
        yield
    finally:
        _open.pop()
