"""The one exception that bad input raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Input that cannot be used. The message is one line with the cause and the fix."""


@contextmanager
def prefixed(place: str) -> Iterator[None]:
    """Put the `place`, such as a file's name, before the message of any bad input inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from error
