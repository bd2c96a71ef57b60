"""A real etcd on free loopback ports."""

import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import pytest

from driving.live import until
from opfd.config import ClusterConfig
from opfd.service.cluster.etcd import Etcd, EtcdError, EtcdServers

# The shortest lease that etcd grants is 1.5 election timeouts, rounded up to whole seconds.
QUICK = ("--election-timeout", "500", "--heartbeat-interval", "50")


def require_programs(*programs):
    for program in programs:
        if not shutil.which(program):
            (pytest.fail if os.environ.get("OPFD_REQUIRE_ETCD") else pytest.skip)(f"{program} is not on PATH")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class EtcdProcess:
    """One member, or several. With `tls`, a folder of `certificates`, only clients with one get in."""

    def __init__(self, *flags, tls=None, members=1):
        self._folder = tempfile.TemporaryDirectory(prefix="opfd-etcd-")
        self.ports = [free_port() for _ in range(members)]
        self.urls = [f"{'https' if tls else 'http'}://127.0.0.1:{port}" for port in self.ports]
        self.url, peers = self.urls[0], [f"http://127.0.0.1:{free_port()}" for _ in range(members)]
        self.files = {name: str(tls / f"{name}.pem") for name in ("ca_file", "cert_file", "key_file") if tls}
        flags += "--initial-cluster", ",".join(f"m{index}={peer}" for index, peer in enumerate(peers))
        if tls:
            flags += "--cert-file", self.files["cert_file"], "--key-file", self.files["key_file"]
            flags += "--client-cert-auth", "--trusted-ca-file", self.files["ca_file"]
        self._commands = [
            [
                *("etcd", "--name", f"m{index}", "--data-dir", f"{self._folder.name}/m{index}", *flags),
                *("--listen-client-urls", url, "--advertise-client-urls", url),
                *("--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer),
            ]
            for index, (url, peer) in enumerate(zip(self.urls, peers, strict=True))
        ]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()
        self._folder.cleanup()

    def start(self):
        log = Path(self._folder.name, "log")
        environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        with log.open("w") as file:
            self._processes = [
                subprocess.Popen(command, stdout=file, stderr=file, env=environment)
                for command in self._commands
            ]
        client = self.client()

        def answers():
            assert all(process.poll() is None for process in self._processes), log.read_text()
            try:
                return client.read("/") is not None
            except EtcdError:
                return False

        until(answers)

    def client(self):
        return Etcd(EtcdServers(ClusterConfig(etcd=(self.url,), **self.files), insecure=False), 10.0)

    def kill(self):
        for process in self._processes:
            process.kill()
            process.wait()

    @contextmanager
    def silent_leader(self):
        """It answers nothing and closes nothing, as a machine without power does."""
        leader = until(
            lambda: next(
                (p for p, port in zip(self._processes, self.ports, strict=True) if _leads(port)), None
            )
        )
        leader.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            leader.send_signal(signal.SIGCONT)


def _leads(port):
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("POST", "/v3/maintenance/status", "{}")
        status = json.load(connection.getresponse())
    return status.get("leader") == status["header"]["member_id"]


def certificates(folder):
    """An authority, and one certificate for 127.0.0.1 that serves both ends."""
    new = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    authority = ["-subj", "/CN=authority", "-keyout", "ca_key.pem", "-out", "ca_file.pem"]
    authority += ["-addext", "keyUsage=keyCertSign"]
    own = ["-subj", "/CN=opfd", "-keyout", "key_file.pem", "-out", "cert_file.pem"]
    own += ["-CA", "ca_file.pem", "-CAkey", "ca_key.pem", "-addext", "subjectAltName=IP:127.0.0.1"]
    for arguments in (authority, [*own, "-addext", "basicConstraints=CA:FALSE"]):
        subprocess.run([*new, *arguments], cwd=folder, check=True, capture_output=True)
    return folder
