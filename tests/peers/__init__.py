"""Outside judges of opfd's answers, and the public cases and disturbances they are judged on.

Nothing here uses opfcore beyond its network model and settings, so that a mistake in the solver
cannot be repeated by its judge.
"""
