"""Starts the daemon, or another opfd command, as a child process that cannot outlive its parent."""

import json
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from opfcore import InputError
from opfd.exit_codes import BAD_INPUT

if TYPE_CHECKING:
    from opfd.config import Config

START_TIMEOUT_S = 900.0  # compiling, and then a cold solve of the largest case, on a busy machine
STOP_TIMEOUT_S = 5.0
KEPT_LINES = 1000


class Endpoints(NamedTuple):
    telemetry: str
    publish: str
    command: str

    @property
    def flags(self) -> list[str]:
        return [word for name, endpoint in self._asdict().items() for word in (f"--{name}", endpoint)]


FREE_PORTS = Endpoints(*["tcp://127.0.0.1:*"] * 3)


class ChildFailed(RuntimeError):
    """A child process ended by itself, or did not start in time."""


class Child:
    """`opfd ARGUMENTS` in a process of its own. `lines` are the newest that it wrote, to either stream."""

    def __init__(self, *arguments: str) -> None:
        self.name = f"opfd {arguments[0]}"
        self.lines: deque[str] = deque(maxlen=KEPT_LINES)
        self._count, self._ended = 0, False
        self._alarm_changes = threading.Condition()
        # -P keeps the user's folder off the module path. In a session of its own, the child does not
        # get the terminal's Ctrl-C, and is stopped in good order by its parent.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "opfd.cli.supervised", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        threading.Thread(target=self._listen, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def follow(self, timeout_s: float = START_TIMEOUT_S) -> Iterator[str]:
        """Each line from the first that is kept. Raises if the child ends, or is silent for so long."""
        seen = 0
        while True:
            with self._alarm_changes:
                if self._count == seen and not self._ended and not self._alarm_changes.wait(timeout_s):
                    raise ChildFailed(f"{self.name} said nothing for {timeout_s:g} s")
                fresh = list(self.lines)[seen - self._count :] if self._count > seen else []
                seen, ended = self._count, self._ended
            yield from fresh
            if ended:
                raise self._failure()

    def require_alive(self) -> None:
        if self._ended:
            raise self._failure()

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        finally:
            assert self.process.stdin
            self.process.stdin.close()

    def _listen(self) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            for line in output:
                with self._alarm_changes:
                    self.lines.append(line.decode(errors="replace").rstrip())
                    self._count += 1
                    self._alarm_changes.notify_all()
        with self._alarm_changes:
            self._ended = True
            self._alarm_changes.notify_all()

    def _failure(self) -> Exception:
        code, lines = self.process.wait(), list(self.lines)
        said = [line for line in lines if not log_event(line)]
        if code == BAD_INPUT and said:
            return InputError("\n".join(said).removeprefix("opfd: "))
        how = f"was ended by signal {-code}" if code < 0 else f"ended with exit code {code}"
        return ChildFailed("\n".join([f"{self.name} {how}; its last words were:", *lines[-5:]]))


@dataclass(frozen=True)
class DaemonProcess:
    endpoints: Endpoints
    child: Child


def log_event(line: str) -> dict[str, Any]:
    """The fields of a JSON log line; none for any other line."""
    try:
        return json.loads(line) if line.startswith("{") else {}
    except ValueError:
        return {}


@contextmanager
def running_daemon(
    case: str | Path,
    *flags: str,
    config: "Config | None" = None,
    endpoints: Endpoints = FREE_PORTS,
    on_compile: Callable[[], None] | None = None,
) -> Iterator[DaemonProcess]:
    """`opfd run CASE FLAGS`, from when its first solve is done until the block ends."""
    with tempfile.TemporaryDirectory(prefix="opfd-") as folder:
        if config is not None:
            from opfd.config import write_config

            write_config(config, Path(folder, "opfd.toml"))
            flags = ("--config", str(Path(folder, "opfd.toml")), *flags)
        # The log must have the event `ready`, whatever level the configuration asks for.
        with Child("run", *endpoints.flags, "--log-level", "info", *flags, "--", str(case)) as child:
            for event in map(log_event, child.follow()):
                if event.get("event") == "compiling" and on_compile:
                    on_compile()
                if event.get("event") == "ready":
                    break
            yield DaemonProcess(Endpoints(*(event[name] for name in Endpoints._fields)), child)
