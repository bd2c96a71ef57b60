"""Runs an opfd command until its standard input closes, as it does however its parent ends."""

import os
import signal
import threading
import time

from opfd.cli import main

GRACE_S = 5.0  # for an orderly end; a long solve or a compilation is not waited for


def _follow_parent() -> None:
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_S)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_follow_parent, daemon=True).start()
    main()
