"""The `opfd` command line. Only the module of the command that is asked for is imported."""

import gc
import io
import os
import signal
import sys
from types import FrameType

from opfd.exit_codes import BAD_INPUT, INTERRUPTED

# In the order of the help page. Each names a module here, and in that a function or a typer.Typer.
_CASE_COMMANDS = ("demo", "simulate", "run", "solve", "flow", "contingencies", "estimate", "compare", "check")
COMMANDS = (*_CASE_COMMANDS, "dashboard", "gateway", "watch", "ctl", "replay", "keygen", "backup", "restore")

# These end by themselves. Looking for garbage among the many objects of their imports would take 0.15 s.
_BRIEF_COMMANDS = ("solve", "flow", "estimate", "check")
_OBJECTS_BETWEEN_COLLECTIONS = 500_000
# A KeyboardInterrupt in these is printed and ignored, or comes out as another error.
_UNINTERRUPTIBLE = ("importlib._bootstrap", "numba", "llvmlite")


def main() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    wanted = sys.argv[1] if len(sys.argv) > 1 else ""
    if wanted in _BRIEF_COMMANDS:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that its encoding lacks
    try:
        from opfd.cli.app import application

        application([wanted] if wanted in COMMANDS else COMMANDS)(prog_name="opfd")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except ValueError as error:
        from opfcore import InputError
        from opfd.cli.options import say

        if not isinstance(error, InputError):
            raise
        say(str(error))
        sys.exit(getattr(error, "exit_code", BAD_INPUT))
    finally:
        gc.freeze()  # or the interpreter's exit would search every object for cycles


def _interrupt(_: int, frame: FrameType | None) -> None:
    """Ctrl-C ends the process at once while it imports or compiles, and otherwise raises as usual."""
    while frame:
        if frame.f_globals.get("__name__", "").startswith(_UNINTERRUPTIBLE):
            os._exit(INTERRUPTED)
        frame = frame.f_back
    raise KeyboardInterrupt
