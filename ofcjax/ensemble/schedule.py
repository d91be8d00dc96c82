"""Cutting the members that remain into chunks of a few seconds' work, and running them here.

A member's result does not depend on its chunk, so the cuts may follow the clock.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from ofcjax.ensemble.job import Chunk, Job, Worker
from ofcjax.ensemble.members import Ensemble, Members

_TARGET_S, _TOO_LONG_S = 2.0, 30.0
_MOST_MEMBERS, _MOST_ROWS = 65_536, 2_000_000  # of one chunk


class Schedule:
    """Gives out chunks of `ensemble` that cover `missing`. Tell it of each that is done."""

    def __init__(self, job: Job, ensemble: Ensemble, missing: Iterable[range]) -> None:
        self.ensemble, self.missing = ensemble, deque(missing)
        rows = sum(table[-1].size for table in ensemble.members(1).events.tables.values())
        self.most = min(_MOST_MEMBERS, max(_MOST_ROWS // rows, 1))
        self.size = self.least = jax.local_device_count() * (64 if job.loop.network.topology.buses <= 100 else 16)
        self._before_s = math.inf

    def __iter__(self) -> Iterator[tuple[Members, int]]:
        """Members, and the position of the first."""
        while self.missing:
            gap, size = self.missing.popleft(), min(self.size, self.most)
            if len(gap) > size:
                self.missing.appendleft(gap[size:])
            yield self.ensemble.members(np.arange(gap.start, gap[:size].stop)), gap.start

    def done(self, chunk: Chunk) -> None:
        if chunk.size != self.size:
            return
        # A chunk that took no longer than one of half its size has not yet filled an accelerator's batch.
        if chunk.compute_s < max(_TARGET_S, 1.25 * self._before_s):
            doublings = max(1, int(math.log2(_TARGET_S / max(chunk.compute_s, 1e-3))))
            self.size, self._before_s = self.size * 2**doublings, chunk.compute_s
        elif chunk.compute_s > _TOO_LONG_S and self.size > self.least:
            self.size, self._before_s = self.size // 2, 0.0
        else:
            self._before_s = 0.0


def run_here(job: Job, schedule: Schedule) -> Iterator[Chunk]:
    worker = Worker(job)
    for members, first in schedule:
        schedule.done(chunk := worker(members, first))
        yield chunk
