"""Jobs that fail in each possible way. A new process loads this, so it has no slow imports."""

import os


def run_job(job):
    """Hang for the `job` "spin", exhaust memory for "eat", exit for "crash", or return 1 / `job`."""
    if job == "spin":
        sum(range(10**15))  # one call that never releases the GIL
    elif job == "eat":
        allocation = b"x" * 400_000_000
        sum(range(len(allocation) ** 2))
    elif job == "crash":
        os._exit(3)
    return 1 / job
