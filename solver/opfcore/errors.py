"""Errors for a user's mistake. Failing to converge is not one: it is a result."""


class InputError(ValueError):
    """Input that cannot be used. The message names the place and the cause."""


class CaseError(InputError):
    """A case file or a network that cannot be read, or that contradicts itself."""


class SettingsError(InputError):
    """Settings that are out of range, or do not fit the network."""
