"""The one exception that bad input raises."""


class InputError(ValueError):
    """Input that cannot be used. The message is one line with the cause and the fix."""
