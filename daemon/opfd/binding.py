"""Why an address cannot be bound: a mistake, or an interface that is not up yet."""

import errno

from opfcore import InputError
from opfd.exit_codes import NOT_UP_YET


class AddressNotUp(InputError):
    exit_code = NOT_UP_YET


def bind_error(number: int | None, message: str) -> InputError:
    """At boot an address may come a moment later, so its error has an exit code that is worth a restart."""
    return (AddressNotUp if number in (errno.EADDRNOTAVAIL, errno.ENODEV) else InputError)(message)
