"""A user's mistake, raised without loading the solver until there is one."""

from typing import NoReturn


def refuse(message: str) -> NoReturn:
    from opfcore import InputError

    raise InputError(message) from None
