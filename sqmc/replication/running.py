"""Runs independent replicates on the calling thread, on several threads or on an executor."""

import contextlib
import contextvars
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from sqmc.arguments import check_count
from sqmc.interrupts import check_stop, stopped_by
from sqmc.replication.executors import GRACE_SECONDS, POLL_SECONDS, run_on_executor
from sqmc.resources import usable_cores

Result = TypeVar("Result")

MAX_WORKERS = 4096


def usable_workers(workers: int | None = None) -> int:
    """Return ``workers`` checked, or for None the number of cores this process may run on."""
    if workers is not None:
        return check_count("workers", workers, 1, MAX_WORKERS)
    return usable_cores()


class Execution(NamedTuple):
    """Where independent runs are made. It never changes a result."""

    workers: int
    executor: Any = None
    progress: bool = False

    def map(self, task: Callable[[int], Result], n_tasks: int) -> list[Result]:
        """Return ``[task(0), ..., task(n_tasks - 1)]``."""
        return run_replicates(task, n_tasks, **self._asdict())


def run_replicates(
    task: Callable[[int], Result],
    n_tasks: int,
    *,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> list[Result]:
    """Return ``[task(0), ..., task(n_tasks - 1)]``, computed in parallel.

    Parameters
    ----------
    task : callable
        Its result must depend on the index alone. It may be called from several threads at
        once, and again after a Dask worker dies.
    n_tasks : int
        The number of calls.
    workers : int, optional
        The number of threads: by default the usable cores. With 1, the calling thread.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the tasks in place of threads, and is left open. Tasks reach other processes
        through cloudpickle, with any code they need from ``__main__`` or the user's own files.
    progress : bool
        Show a bar on standard error.

    Notes
    -----
    Ctrl-C or an error cancels the remaining tasks. After an error, tasks with a lower index
    get half a second more, and the error with the lowest index is raised.
    """
    n_tasks = check_count("n_tasks", n_tasks, 0)
    n_threads = min(usable_workers(workers), n_tasks)
    with progress_bar(n_tasks, progress) as advance:
        if executor is not None:
            return run_on_executor(task, n_tasks, executor, advance)
        if n_threads > 1:
            return _run_on_threads(task, n_tasks, n_threads, advance)
        results = []
        for index in range(n_tasks):
            check_stop()
            results.append(task(index))
            advance(1)
        return results


@contextlib.contextmanager
def progress_bar(
    total: int | None, shown: bool, unit: str = "run"
) -> Iterator[Callable[[int], object]]:
    """Yield the function that advances a bar on standard error, or one that does nothing."""
    if not shown:
        yield lambda count: None
        return
    with new_bar(total) as bar:
        bar.unit = unit
        yield bar.update


def new_bar(total: int | None) -> Any:
    """Return a tqdm bar that counts runs."""
    from tqdm import tqdm

    class Bar(tqdm):
        # tqdm's monitor thread outlives the bar, and a live thread makes a later fork unsafe.
        monitor_interval = 0

    return Bar(total=total, unit="run", miniters=1)


def _run_on_threads(
    task: Callable[[int], Result], n_tasks: int, n_threads: int, advance: Callable[[int], object]
) -> list[Result]:
    """Start fresh threads and join them: a pool kept alive would not survive a fork."""
    results: list[Any] = [None] * n_tasks
    failures: list[tuple[int, BaseException]] = []
    indices = itertools.count()
    taking = threading.Lock()
    stops = [threading.Event() for _ in range(n_threads)]
    exits = [threading.Event() for _ in range(n_threads)]
    current = [0] * n_threads
    completed = [0] * n_threads

    def work(slot: int) -> None:
        stop = stops[slot]
        try:
            with stopped_by(stop):
                while not failures and not stop.is_set():
                    with taking:
                        current[slot] = index = next(indices)
                    if index >= n_tasks:
                        break
                    results[index] = task(index)
                    completed[slot] += 1
        except BaseException as error:
            if not stop.is_set():
                failures.append((current[slot], error))
        finally:
            exits[slot].set()

    threads = []
    shown = 0
    deadline = math.inf
    try:
        for slot in range(n_threads):
            # The copied context carries numpy.errstate, which must not depend on workers.
            run = contextvars.copy_context().run
            thread = threading.Thread(target=run, args=(work, slot), name="sqmc", daemon=True)
            thread.start()
            threads.append(thread)
        for finished in exits:
            while not finished.wait(POLL_SECONDS):
                check_stop()
                done = sum(completed)
                advance(done - shown)
                shown = done
                if failures:
                    deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
                    first = min(index for index, _ in failures)
                    for index, stop in zip(current, stops, strict=True):
                        if index > first or time.monotonic() > deadline:
                            stop.set()
    finally:
        for stop in stops:
            stop.set()
        # A task that never calls check_stop must not hold up Ctrl-C.
        deadline = time.monotonic() + 1
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))
    if failures:
        raise min(failures, key=lambda failure: failure[0])[1]
    advance(n_tasks - shown)
    return results
