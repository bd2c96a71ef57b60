"""`opfd keygen`"""

import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

_NAME = re.compile(r"\w[\w.@-]{0,63}")  # it becomes a file's name, and stands in the journal


def keygen(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="'server' for the daemon's own key, or a client's name.")
    ],
    role: Annotated[
        list[str] | None,
        typer.Option(
            "--role", metavar="ROLE", help="List the client as feed, read, query or command; repeatable."
        ),
    ] = None,
    folder: Annotated[Path, typer.Option("--keys", metavar="DIR", help="The key folder.")] = Path("keys"),
) -> None:
    """Make a CURVE key pair, NAME.key and NAME.key_secret. No file is ever overwritten."""
    from opfcore import InputError
    from opfd.bus.keys import ROLES, SERVER, write_key_pair

    roles = list(dict.fromkeys(role or ()))
    if not _NAME.fullmatch(name):
        raise InputError(f"{name!r} is not a key's name: use up to 64 letters, digits and . _ @ -")
    if name == SERVER and roles:
        raise InputError("the daemon's own key has no role: give --role with a client's name")
    listings = [folder / each / f"{name}.key" for each in roles]
    for each, listing in zip(roles, listings, strict=True):
        if each not in ROLES:
            raise InputError(f"{each!r} is not a role: choose from {', '.join(ROLES)}")
        if listing.exists():
            raise InputError(f"{listing} exists already: remove it, or choose another name")

    public, secret = write_key_pair(folder, name)
    try:
        for listing in listings:
            listing.parent.mkdir(exist_ok=True)
            listing.write_bytes(public.read_bytes())
    except OSError as error:
        raise InputError(f"made {secret}, but cannot list it: {error.filename}: {error.strerror}") from None

    print(f"Made {public} and {secret}.")
    if name == SERVER:
        print(f"Start the daemon with --keys {shlex.quote(str(folder))}, and give each client {public}.")
    elif roles:
        print(f"Listed as {', '.join(roles)}; a running daemon learns of it at its next reload.")
        print(f"Move {secret.name} to the client, which takes --key {secret.name} --server-key {SERVER}.key.")
    else:
        print(f"To let it in, copy {public.name} into one of the daemon's key lists: {', '.join(ROLES)}.")
