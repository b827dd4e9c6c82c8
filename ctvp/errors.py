"""The public exception and warning classes."""


class InputError(ValueError):
    """An input file, an argument or an output path is invalid. The message names the cause and the remedy."""


class CtvpWarning(UserWarning):
    """A result was produced, but it may be unreliable."""
