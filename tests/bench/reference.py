"""Ipopt's solves of one case, made once for all the benchmarks of a run."""

import os
import pickle
from functools import cache, cached_property

from bench.options import progress
from bench.page import SAVED
from peers import published, variants
from peers.ipopt import Ipopt

REUSED = "Ipopt's times are from an earlier run."


@cache
def reference(name, reuse, general=False):
    return Reference(name, reuse, general)


class Reference:
    """Each solve is saved under its key. With `reuse`, one that an earlier run saved is not made again."""

    def __init__(self, name, reuse, general):
        self.name, self.network, self._reuse, self._general = name, published.read(name), reuse, general
        self._folder = SAVED / "ipopt" / (f"{name}-general" if general else name)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._made = set()

    def cold(self):
        return self.solve(("cold",), self.network)

    def dropped(self):
        return self.solve(("drop",), variants.scaled(self.network, variants.DROP))

    def along(self, label, steps):
        """Each step warm-started from the last one that was solved."""
        optima, last = [], self.cold()
        for index, step in enumerate(steps):
            optima.append(self.solve((label, index), step, warm=last))
            last = optima[-1] if optima[-1].solved else last
        return optima

    def solve(self, key, network, warm=None):
        path = self._folder / f"{'-'.join(map(str, key))}.pickle"
        if not (path.exists() and (self._reuse or key in self._made)):
            draft = path.with_suffix(f".{os.getpid()}")  # a run that is cut short leaves no half of an answer
            draft.write_bytes(pickle.dumps(self._model.solve(network, warm=warm)))
            draft.replace(path)
            self._made.add(key)
        return pickle.loads(path.read_bytes())

    @cached_property
    def _model(self):
        progress(f"Ipopt on {self.name}")
        return Ipopt(self.network, general=self._general)
