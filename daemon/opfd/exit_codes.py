"""The exit codes of the `opfd` command."""

BY_STATUS = {"optimal": 0, "solved": 0, "secure": 0, "violated": 3, "partial": 4, "failed": 5}
REFUSED, BAD_INPUT, NO_ANSWER = 1, 2, 6
INTERRUPTED = 130  # by Ctrl-C, as shells report it
NOT_UP_YET = 75  # EX_TEMPFAIL
