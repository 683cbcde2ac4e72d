"""Small tasks reach an executor in batches, or not at all."""

import concurrent.futures
import types

from sqmc.inference.bayes import batching


class Counting(concurrent.futures.ThreadPoolExecutor):
    n_submitted = 0

    def submit(self, *arguments):
        self.n_submitted += 1
        return super().submit(*arguments)


def test_only_work_that_repays_the_journey_is_sent(monkeypatch):
    done = []  # Each task takes a millisecond by this clock.
    clock = types.SimpleNamespace(thread_time=lambda: len(done) / 1000)
    monkeypatch.setattr(batching, "time", clock)

    def task(index):
        done.append(index)
        return index

    with Counting(1) as pool:
        execution = batching.Batched(1, pool)
        for _ in range(20):
            assert execution.map(task, 30) == list(range(30))
        assert pool.n_submitted == 0
        assert execution.map(task, 4096) == list(range(4096))
        assert 16 <= pool.n_submitted <= 22 and len(done) == 600 + 4096
