"""Running jobs in worker processes, with limits on time and memory.

A checkpoint cannot interrupt one long call into LAPACK, and neither signals nor resource limits work on
every platform. So both limits are enforced from outside the workers: pebble's pool enforces the timeout,
and this module polls each worker's resident memory and cancels its job.
"""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from concurrent.futures import Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

import psutil
from pebble import ProcessExpired, ProcessPool

from mulcon.errors import MulconError
from mulcon.progress import checkpoint

_MAX_PROCESS_COUNT = 4
_POLL_INTERVAL = 0.02
THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

#: In a worker, the shared array that holds the process ID of each job that has started.
_job_pids: MutableSequence[int] = []


@dataclass(frozen=True)
class ResourceLimits:
    """The time and the memory that each job may take."""

    seconds: float = 60
    megabytes: float = 1000


class JobFailure(NamedTuple):
    """The result of a job that did not finish."""

    reason: str


def run_isolated[Job, Outcome](
    work: Callable[[Job], Outcome],
    jobs: Sequence[Job],
    limits: ResourceLimits,
    process_count: int | None = None,
) -> list[Outcome | JobFailure]:
    """Return `work(job)` for each of `jobs`, each within `limits`. Work, jobs and outcomes must pickle."""
    if not jobs:
        return []
    process_count = min(process_count or min(os.cpu_count() or 1, _MAX_PROCESS_COUNT), len(jobs))
    context = multiprocessing.get_context("spawn")
    pids = context.RawArray("q", len(jobs))
    pool = ProcessPool(process_count, initializer=_initialize_worker, initargs=(pids,), context=context)
    try:
        with _limit_threads():
            futures = [
                pool.schedule(_run_job, (work, job, index), timeout=limits.seconds)
                for index, job in enumerate(jobs)
            ]
            while pending := wait(futures, _POLL_INTERVAL).not_done:
                checkpoint(f"{len(jobs) - len(pending)} of {len(jobs)} checked")
                for future, pid in zip(futures, pids):
                    if pid and future in pending and _measure_megabytes(pid) > limits.megabytes:
                        future.cancel()  # type: ignore[no-untyped-call]
        return [_get_outcome(future, limits) for future in futures]
    except BrokenProcessPool:
        raise MulconError("a process to check submissions in could not be started") from None
    finally:
        pool.stop()  # type: ignore[no-untyped-call]
        pool.join()


def _get_outcome[Outcome](future: Future[Outcome], limits: ResourceLimits) -> Outcome | JobFailure:
    """Return the result of the finished `future`, or the reason why it has none under `limits`."""
    if future.cancelled():
        return JobFailure(f"it needed more than {limits.megabytes:g} MB")
    match exception := future.exception():
        case None | BrokenProcessPool():
            return future.result()
        case TimeoutError():
            return JobFailure(f"it took more than {limits.seconds:g} s")
        case ProcessExpired():
            return JobFailure("it crashed")
    return JobFailure(f"it caused a {type(exception).__name__}")


def _measure_megabytes(pid: int) -> float:
    """Return the resident memory of the process `pid`, or zero if it has ended."""
    with suppress(psutil.Error):
        return psutil.Process(pid).memory_info().rss / 1e6
    return 0


@contextmanager
def _limit_threads() -> Iterator[None]:
    """Give one BLAS thread to processes that start in the block. Their matrices are small."""
    unset = [name for name in THREAD_LIMITS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]


def _initialize_worker(pids: MutableSequence[int]) -> None:
    """Keep the shared array `pids`, and let SIGTERM end this worker even inside a long C call."""
    global _job_pids
    _job_pids = pids
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _run_job[Job, Outcome](work: Callable[[Job], Outcome], job: Job, index: int) -> Outcome:
    """Publish this worker's process ID for the job `index`, and return `work(job)`."""
    _job_pids[index] = os.getpid()
    return work(job)
