"""Sends replicates in batches to a concurrent.futures executor or a Dask client."""

import contextvars
import functools
import math
import pickle
import queue
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from sqmc.interrupts import check_stop, stopped_by

POLL_SECONDS = 0.05
#: How long tasks with a lower index may run on after an error, in case they fail too.
GRACE_SECONDS = 0.5
# A batch in another process cannot be recalled, so it is kept short.
_BATCH_SECONDS = 0.2


class _Batch(NamedTuple):
    results: list[Any]
    error: BaseException | None
    seconds: float


def _run_batch(task: Callable[[int], Any], start: int, stop: int) -> _Batch:
    results, began = [], time.perf_counter()
    try:
        for index in range(start, stop):
            check_stop()
            results.append(task(index))
    except Exception as error:
        return _Batch(results, error, 0.0)
    return _Batch(results, None, time.perf_counter() - began)


@functools.lru_cache(maxsize=2)
def _load(payload: bytes) -> Any:
    """Unpickle a task once a worker, so that what it compiles is kept between batches."""
    return pickle.loads(payload)


def _run_pickled(payload: bytes, start: int, stop: int) -> bytes:
    """Run a batch in another process. Results and errors may need cloudpickle too."""
    import cloudpickle

    batch = _run_batch(_load(payload), start, stop)
    if batch.error is not None:
        trace = "".join(traceback.format_exception(batch.error))
        try:
            error = pickle.loads(cloudpickle.dumps(batch.error))
        except Exception:
            error = RuntimeError(f"{type(batch.error).__name__}: {batch.error}")
        error.add_note(f"In the worker:\n{trace}")
        batch = batch._replace(error=error)
    return cloudpickle.dumps(batch)


class _DaskCancellation(threading.Event):
    """Counts as set once the Dask task on the creating thread has been cancelled."""

    def __init__(self) -> None:
        from distributed import get_worker

        super().__init__()
        worker = get_worker()
        self._task = worker.state.tasks.get(worker.get_current_task())

    def is_set(self) -> bool:
        return getattr(self._task, "state", None) == "cancelled"


def _run_on_dask(payload: bytes, start: int, stop: int) -> bytes:
    with stopped_by(_DaskCancellation()):
        return _run_pickled(payload, start, stop)


def _pickled(task: Callable[[int], Any]) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(task)
    except Exception as error:
        raise TypeError(
            f"The work cannot be sent to the executor's processes ({error}). Remove what cannot "
            "be pickled, such as locks and open files, or use workers= to run on threads."
        ) from error


def _connect(
    task: Callable[[int], Any], executor: Any, abandoned: threading.Event
) -> tuple[Callable[[int, int], Any], int]:
    """Return the function that submits a range of indices, and how many can run at once."""
    # Whoever holds a client has imported distributed already.
    distributed = sys.modules.get("distributed")
    if distributed is not None and isinstance(executor, distributed.Client):
        # Scattered data would die with its worker; the result of a task is made again.
        shared = executor.submit(bytes, _pickled(task), pure=False)
        submit = functools.partial(executor.submit, _run_on_dask, shared, pure=False)
        return submit, sum(executor.nthreads().values())
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(), or "
            f"a dask.distributed Client, not {executor!r}. For a number of threads use workers=."
        )
    capacity = getattr(executor, "_max_workers", 128)
    if not isinstance(executor, ThreadPoolExecutor):
        return functools.partial(executor.submit, _run_pickled, _pickled(task)), capacity

    def run_here(start: int, stop: int) -> _Batch:
        with stopped_by(abandoned):
            return _run_batch(task, start, stop)

    def submit_here(start: int, stop: int) -> Any:
        return executor.submit(contextvars.copy_context().run, run_here, start, stop)

    return submit_here, capacity


def run_on_executor(
    task: Callable[[int], Any], n_tasks: int, executor: Any, advance: Callable[[int], object]
) -> list[Any]:
    """Return every task's result in order, calling ``advance`` with each count completed."""
    abandoned = threading.Event()
    submit, capacity = _connect(task, executor, abandoned)
    window = max(2 * capacity, 16)
    results: list[Any] = [None] * n_tasks
    pending: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    failures: dict[int, BaseException] = {}
    submitted, size, deadline = 0, 1, math.inf
    try:
        while time.monotonic() < deadline:
            check_stop()
            while not failures and submitted < n_tasks and len(pending) < window:
                # Batches shrink towards the end, so that the workers finish together.
                stop = submitted + max(1, min(size, (n_tasks - submitted) // window))
                future = submit(submitted, stop)
                pending[future] = submitted
                future.add_done_callback(finished.put)
                submitted = stop
            if not any(start < min(failures, default=n_tasks) for start in pending.values()):
                break
            try:
                future = finished.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            start, outcome = pending.pop(future), future.result()
            batch = pickle.loads(outcome) if isinstance(outcome, bytes) else outcome
            count = len(batch.results)
            results[start : start + count] = batch.results
            advance(count)
            if batch.error is not None:
                failures[start] = batch.error
                deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
            else:
                size = int(count * min(8, _BATCH_SECONDS / max(batch.seconds, 1e-9)))
    finally:
        abandoned.set()
        for future in pending:
            future.cancel()
    if failures:
        raise failures[min(failures)]
    return results
