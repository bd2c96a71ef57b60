"""A real etcd on free loopback ports."""

import os
import shutil
import socket
import subprocess
import tempfile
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
    """One member. With `tls`, a folder of `certificates`, it lets in only clients that have one."""

    def __init__(self, *flags, tls=None):
        self.port, self._folder = free_port(), tempfile.TemporaryDirectory(prefix="opfd-etcd-")
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        peer = f"http://127.0.0.1:{free_port()}"
        self.files = {name: str(tls / f"{name}.pem") for name in ("ca_file", "cert_file", "key_file") if tls}
        self._command = [
            *(
                "etcd",
                "--data-dir",
                f"{self._folder.name}/data",
                "--initial-cluster",
                f"default={peer}",
                *flags,
            ),
            *("--listen-client-urls", self.url, "--advertise-client-urls", self.url),
            *("--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer),
        ]
        if tls:
            self._command += ["--cert-file", self.files["cert_file"], "--key-file", self.files["key_file"]]
            self._command += ["--client-cert-auth", "--trusted-ca-file", self.files["ca_file"]]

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
            self._process = subprocess.Popen(self._command, stdout=file, stderr=file, env=environment)
        client = self.client()

        def answers():
            assert self._process.poll() is None, log.read_text()
            try:
                return client.read("/") is not None
            except EtcdError:
                return False

        until(answers)

    def client(self):
        return Etcd(EtcdServers(ClusterConfig(etcd=(self.url,), **self.files), insecure=False), 10.0)

    def kill(self):
        self._process.kill()
        self._process.wait()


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
