"""CURVE keys, in ZeroMQ's certificate files: NAME.key is public, and NAME.key_secret holds both halves.

The daemon's key folder has `server.key_secret`, and a folder of public keys for each role.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.auth import load_certificate

from opfd.bus.errors import refuse

# `query` is a reader that may also ask for a snapshot and the like, but can change nothing.
ROLES = ("feed", "read", "query", "command")
SERVER = "server"

MAX_KEY_FILE_BYTES = 65_536
KEY_LETTERS = 40  # of Z85 text


@dataclass(frozen=True)
class ClientKeys:
    public: bytes
    secret: bytes = field(repr=False)
    server: bytes

    @classmethod
    def read(cls, key: Path | str, server_key: Path | str) -> "ClientKeys":
        """From the client's NAME.key_secret and the daemon's server.key."""
        return cls(*read_key_pair(Path(key)), read_public_key(Path(server_key)))

    def secure(self, socket: zmq.Socket) -> None:
        socket.curve_publickey, socket.curve_secretkey = self.public, self.secret
        socket.curve_serverkey = self.server


@dataclass(frozen=True)
class KeyFolder:
    public: bytes
    secret: bytes = field(repr=False)
    names: dict[str, dict[bytes, str]]  # for each role, the file's name of each public key

    @classmethod
    def read(cls, folder: Path) -> "KeyFolder":
        """Any file that cannot be read is an error: a list that is silently short locks people out."""
        pair = read_key_pair(folder / f"{SERVER}.key_secret")
        names: dict[str, dict[bytes, str]] = {}
        for role in ROLES:
            try:
                files = sorted((folder / role).iterdir()) if (folder / role).exists() else []
            except OSError as error:
                refuse(f"{folder / role}: {error.strerror}")
            names[role] = {read_public_key(file): file.stem for file in files if file.suffix == ".key"}
        if not any(names.values()):
            refuse(f"{folder} lists no client: put NAME.key files in its folders {', '.join(ROLES)}")
        return cls(*pair, names)

    def name_of(self, key: bytes, *roles: str) -> str | None:
        """The name under which one of these roles lists the key."""
        return next((self.names[role][key] for role in roles if key in self.names[role]), None)


def write_key_pair(folder: Path, name: str) -> tuple[Path, Path]:
    """Make NAME.key and NAME.key_secret, the second for its owner's eyes only. Never overwrites."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    public_file, secret_file = folder / f"{name}.key", folder / f"{name}.key_secret"
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    for path in (public_file, secret_file):
        if path.exists():
            refuse(f"{path} exists already: remove it, or choose another name")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with open(secret_file, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(f'{text}    secret-key = "{secret}"\n')
        public_file.write_text(text)
    except OSError as error:
        refuse(f"{error.filename or folder}: {error.strerror}")
    return public_file, secret_file


def read_public_key(path: Path) -> bytes:
    return _read(path)[0]


def read_key_pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _read(path)
    if secret is None:
        refuse(f"{path} holds no secret key: give the file that ends in .key_secret")
    if zmq.curve_public(secret) != public:
        refuse(f"{path}: its public key does not belong to its secret key")
    return public, secret


def _read(path: Path) -> tuple[bytes, bytes | None]:
    try:
        if path.stat().st_size > MAX_KEY_FILE_BYTES:
            raise ValueError
        public, secret = load_certificate(path)
        for key in (public, secret or public):
            if len(key) != KEY_LETTERS:
                raise ValueError
            zmq.curve_public(key)  # fails on what is not Z85
    except OSError as error:
        refuse(f"{path}: {error.strerror or error}")
    except (ValueError, IndexError, zmq.ZMQError):
        refuse(f"{path} is not a key file: make one with `opfd keygen`")
    return public, secret
