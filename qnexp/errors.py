"""The errors that qnexp raises on purpose. Commands print them without a traceback."""


class InputError(ValueError):
    """A setting, file or argument is wrong. The message names it and says what is allowed."""


class AllocationError(InputError):
    """A scheduler returned paths that the network cannot carry."""


class DamagedRunError(InputError):
    """A run directory is marked as finished, but its files cannot be read."""
