"""Faults in what the user supplied. Any other exception is a bug in mvlivo."""


class MvlivoError(Exception):
    """Its message names the value, the cause and the remedy."""


class ConfigError(MvlivoError):
    """A setting is unknown, malformed or missing."""


class InputError(MvlivoError):
    """A recording, a message or a measurement cannot be used."""


class OutputError(MvlivoError):
    """A result cannot be written."""
