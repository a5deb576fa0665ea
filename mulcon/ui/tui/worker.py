"""The one thread that runs jobs in order, and idle tasks in the gaps between them."""

import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from threading import Event, Lock, Thread
from typing import NamedTuple

from mulcon.errors import InternalError, MulconError
from mulcon.progress import use_progress_listener


class WorkItem(NamedTuple):
    """A job or an idle task."""

    run: Callable[[], None]
    #: Shown in the hint bar if it takes long.
    name: str
    #: Called with None if it is cancelled, or with the error if it fails.
    on_abort: Callable[[MulconError | None], None]
    #: Whether a new job cancels it. Otherwise it finishes even while a key is held.
    is_preemptible: bool = False


class WorkStatus(NamedTuple):
    """The running item, its last progress message and its `time.monotonic` at the start."""

    item: WorkItem
    message: str
    start_time: float


class WorkerThread:
    """Runs all numerical work, so that no cache is shared between threads.

    Only the latest state needs the `idle_tasks`. They run after a job unless another job is queued.
    """

    def __init__(self, idle_tasks: list[WorkItem]) -> None:
        self._idle_tasks = idle_tasks
        self._queue: SimpleQueue[tuple[int, WorkItem] | None] = SimpleQueue()
        self._thread = Thread(target=self._run_loop, name="mulcon worker", daemon=True)
        self._count_lock, self._unfinished_count = Lock(), 0
        self._wakeup = Event()
        # `cancel` increments the generation, and an item of an older generation is aborted.
        self._generation = self._running_generation = 0
        self.status: WorkStatus | None = None

    @property
    def is_idle(self) -> bool:
        """Whether every job, and the idle tasks after it, has finished."""
        return not self._unfinished_count

    def start(self) -> None:
        """Start the thread."""
        self._thread.start()

    def submit(self, job: WorkItem) -> None:
        """Queue `job`."""
        with self._count_lock:
            self._unfinished_count += 1
        self._queue.put((self._generation, job))
        self._wakeup.set()

    def cancel(self) -> None:
        """Abort the running item and all queued jobs."""
        self._generation += 1
        self._wakeup.set()

    def stop(self) -> None:
        """Cancel everything, and wait up to two seconds for the thread to end."""
        self.cancel()
        self._queue.put(None)
        with suppress(RuntimeError):  # it may never have started
            self._thread.join(timeout=2)

    def wait_for_preemption(self, timeout: float) -> None:
        """Pause a preemptible task for `timeout` seconds, and abort it if a job arrives meanwhile."""
        self._wakeup.clear()
        self._check_cancelled("")
        self._wakeup.wait(timeout)
        self._check_cancelled("")

    def _run_loop(self) -> None:
        """Run queued jobs, each followed by the idle tasks, until `stop`."""
        with use_progress_listener(self._check_cancelled):
            while entry := self._queue.get():
                self._running_generation, job = entry
                self._run_item(job)
                self._running_generation = self._generation
                for task in self._idle_tasks:
                    if self._queue.empty():
                        self._run_item(task)
                with self._count_lock:
                    self._unfinished_count -= 1

    def _run_item(self, item: WorkItem) -> None:
        """Run `item`, and call its `on_abort` if it is cancelled or raises."""
        self.status = WorkStatus(item, "", time.monotonic())
        try:
            self._check_cancelled("")
            item.run()
        except (KeyboardInterrupt, Exception) as error:
            self.status = None  # so that no checkpoint cancels `on_abort` too
            if isinstance(error, KeyboardInterrupt):
                item.on_abort(None)
            else:
                item.on_abort(error if isinstance(error, MulconError) else InternalError(error))
        self.status = None

    def _check_cancelled(self, message: str) -> None:
        """Record the progress `message`. Raise KeyboardInterrupt if the item is cancelled or preempted."""
        if (status := self.status) is None:
            return
        if self._running_generation != self._generation or (
            status.item.is_preemptible and not self._queue.empty()
        ):
            raise KeyboardInterrupt
        if message:
            self.status = status._replace(message=message)
