"""The errors that polclean raises on purpose. Their text is written for the user."""


class PolcleanError(Exception):
    """A run could not finish, for example on a full disk. The command exits with status 1."""


class InputError(PolcleanError, ValueError):
    """A file or a parameter cannot be used. The command exits with status 2."""
