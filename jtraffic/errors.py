"""The one exception that bad input raises."""


class InputError(ValueError):
    """A trace, a file or an argument cannot be used. The message names the cause and the way out."""
