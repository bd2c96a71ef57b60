"""Counts of solves, and how long answers took."""

from bisect import bisect_left
from collections import Counter, deque

BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)
RECENT = 1000  # answers, over which the percentiles are taken


class SolveStatistics:
    def __init__(self) -> None:
        self.solves: Counter[str] = Counter()  # by status
        self.withheld = 0  # partial answers that were worse than holding
        self.bucket_counts = [0] * (len(BUCKETS_S) + 1)
        self.total_s = 0.0
        self._recent: deque[float] = deque(maxlen=RECENT)

    def add_latency(self, seconds: float) -> None:
        self._recent.append(seconds)
        self.bucket_counts[bisect_left(BUCKETS_S, seconds)] += 1
        self.total_s += seconds

    def latency_ms(self) -> dict[str, float] | None:
        if not self._recent:
            return None
        ordered = sorted(self._recent)
        shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
        seconds = {name: ordered[round(share * (len(ordered) - 1))] for name, share in shares.items()}
        return {name: 1000 * value for name, value in (seconds | {"last": self._recent[-1]}).items()}
