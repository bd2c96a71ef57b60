"""The few calls of etcd's v3 API that a cluster needs, through its JSON gateway (etcd 3.4 and later)."""

import http.client
import json
import ssl
from base64 import b64decode, b64encode
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from opfcore import InputError
from opfd.bus.endpoints import is_loopback
from opfd.config import ClusterConfig

Json = dict[str, Any]

CLIENT_PORT = 2379


class EtcdError(Exception):
    """No member of etcd gave an answer. A write may still take effect, even later."""


class KeyValue(NamedTuple):
    value: bytes
    revision: int  # of its last change
    lease: int


class EtcdServers:
    """Where etcd is, checked at the start."""

    def __init__(self, config: ClusterConfig, *, insecure: bool) -> None:
        self.urls = [url.strip().rstrip("/") for listed in config.etcd for url in listed.split(",")]
        for url in self.urls:
            _require_url(url, insecure=insecure)
        has_tls = any(url.startswith("https:") for url in self.urls)
        if not has_tls and (config.ca_file or config.cert_file or config.key_file):
            raise InputError("the cluster has certificates, but no --etcd URL begins with https://")
        self._tls = _tls(config) if has_tls else None

    def connection(self, url: str, timeout_s: float) -> http.client.HTTPConnection:
        parts = urlsplit(url)
        host, port = str(parts.hostname), parts.port or CLIENT_PORT
        if parts.scheme == "https":
            return http.client.HTTPSConnection(host, port, timeout=timeout_s, context=self._tls)
        return http.client.HTTPConnection(host, port, timeout=timeout_s)


class Etcd:
    """One connection, which moves to the next member when its own fails. Use it from one thread."""

    def __init__(self, servers: EtcdServers, timeout_s: float) -> None:
        self._servers, self._timeout_s, self._urls = servers, timeout_s, list(servers.urls)
        self._connection: http.client.HTTPConnection | None = None

    def grant(self, ttl_s: int) -> tuple[int, int]:
        """A new lease and its time to live, which etcd may have raised to its least."""
        reply = self._call("lease/grant", {"TTL": ttl_s})
        return int(reply["ID"]), int(reply["TTL"])

    def renew(self, lease: int) -> bool:
        """False if it has expired."""
        return int(self._call("lease/keepalive", {"ID": str(lease)}).get("TTL", 0)) > 0

    def revoke(self, lease: int) -> None:
        self._call("lease/revoke", {"ID": str(lease)})

    def read(self, prefix: str) -> dict[str, KeyValue]:
        """The keys under a prefix, without it. The read is linearizable."""
        found = self._call("kv/range", _range(prefix)).get("kvs", ())
        return {
            b64decode(each["key"]).decode(errors="replace").removeprefix(prefix): KeyValue(
                b64decode(each.get("value", "")), int(each["mod_revision"]), int(each.get("lease", 0))
            )
            for each in found
        }

    def write(self, *changes: Json, provided: Sequence[Json] = ()) -> bool:
        """Make all the changes if all the conditions hold, and say whether they did."""
        return bool(self._call("kv/txn", {"compare": provided, "success": changes}).get("succeeded"))

    def _call(self, path: str, request: Json) -> Json:
        # A connection that has been idle may have been closed, so its member is given a second try.
        for _ in range(len(self._urls) + (self._connection is not None)):
            url, was_open = self._urls[0], self._connection is not None
            connection = self._connection or self._servers.connection(url, self._timeout_s)
            try:
                reply, self._connection = _post(connection, path, request), connection
                return reply
            except (OSError, http.client.HTTPException, ValueError) as error:
                connection.close()
                self._connection, cause = None, f"{url}: {getattr(error, 'strerror', None) or error}"
                if not (was_open and isinstance(error, ConnectionError)):
                    self._urls = [*self._urls[1:], url]
        raise EtcdError(cause)


def put(key: str, value: bytes, lease: int = 0) -> Json:
    return {"request_put": {"key": _text(key.encode()), "value": _text(value), "lease": str(lease)}}


def delete(prefix: str) -> Json:
    return {"request_delete_range": _range(prefix)}


def unchanged(key: str, revision: int) -> Json:
    """A key that does not exist has the revision 0."""
    return {"key": _text(key.encode()), "target": "MOD", "result": "EQUAL", "mod_revision": str(revision)}


def below(key: str, value: bytes) -> Json:
    return {"key": _text(key.encode()), "target": "VALUE", "result": "LESS", "value": _text(value)}


def _range(prefix: str) -> Json:
    return {"key": _text(prefix.encode()), "range_end": _text(prefix.encode() + b"\xff")}


def _text(value: bytes) -> str:
    return b64encode(value).decode()


def _post(connection: http.client.HTTPConnection, path: str, request: Json) -> Json:
    connection.request("POST", f"/v3/{path}", json.dumps(request).encode())
    response = connection.getresponse()
    body = response.read()
    reply = json.loads(body) if body.startswith(b"{") else {}
    if "header" not in (result := reply.get("result", reply)):  # a stream wraps each of its replies
        error = reply.get("error") or f"{response.status} {response.reason}: is this etcd 3.4 or later?"
        raise ValueError(error.get("message") if isinstance(error, dict) else error)
    return result


def _require_url(url: str, *, insecure: bool) -> None:
    try:
        parts = urlsplit(url)
        is_url = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_url = False
    if not is_url or parts.path or parts.query or parts.username:
        raise InputError(f"--etcd is {url!r}, but must be http://HOST:PORT or https://HOST:PORT")
    if parts.scheme == "http" and not (insecure or is_loopback(str(parts.hostname))):
        raise InputError(
            f"--etcd {url} is on another machine and has no TLS, so anyone on the way could close the loop: "
            "use https://, or give --insecure"
        )


def _tls(config: ClusterConfig) -> ssl.SSLContext:
    if config.key_file and not config.cert_file:
        raise InputError("cluster.key_file needs cluster.cert_file")
    files = f"cluster.ca_file {config.ca_file}"
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        if config.cert_file:
            files = f"cluster.cert_file {config.cert_file} with the key {config.key_file or 'in it'}"
            context.load_cert_chain(config.cert_file, config.key_file, password="")
    except ssl.SSLError:
        raise InputError(
            f"cannot use {files}: give PEM files that belong together, with no password"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {files}: {error.strerror}") from None
    return context
