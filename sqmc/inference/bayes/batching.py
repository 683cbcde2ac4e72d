"""Keeps a sampler's many small tasks from costing an executor a round trip each."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

from sqmc.interrupts import check_stop
from sqmc.replication.running import Execution

Result = TypeVar("Result")

#: Work that takes less than this is done on the spot. Other work is sent in batches of about this.
_WORTH_SENDING = 0.2


def _batch(task: Callable[[int], Any], batches: list[range], index: int) -> tuple[list[Any], float]:
    began, results = time.thread_time(), []
    for own in batches[index]:
        check_stop()
        results.append(task(own))
    return results, time.thread_time() - began


class Batched(Execution):
    """An `Execution` for tasks that take about as long as those before them."""

    _pace = 0.0

    def map(self, task: Callable[[int], Result], n_tasks: int) -> list[Result]:
        if self.executor is None:
            return super().map(task, n_tasks)
        results: list[Result] = []
        began = time.thread_time()
        while (n_left := n_tasks - len(results)) and n_left * self._pace < _WORTH_SENDING:
            check_stop()
            results.append(task(len(results)))
            self._pace = (time.thread_time() - began) / len(results)
        if n_left:
            left, size = range(len(results), n_tasks), math.ceil(_WORTH_SENDING / self._pace)
            batches = [left[start : start + size] for start in range(0, n_left, size)]
            done = super().map(functools.partial(_batch, task, batches), len(batches))
            results += [result for batch, _ in done for result in batch]
            self._pace = min(seconds / len(batch) for batch, seconds in done)
        return results
