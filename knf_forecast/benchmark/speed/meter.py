"""Measure the time and the peak memory of a job."""

import multiprocessing
import os
import re
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

Scores = dict[str, float]
# A job adds its times, and any errors, to the scores that it is given.
Job = Callable[[Scores], None]

PROCESSOR = "processor seconds"
MEMORY = "peak memory (GB)"


def in_new_process(job: Job) -> Scores:
    """Return what `measure` finds in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measure, job).result()


def measure(job: Job) -> Scores:
    """Run a job in this process, and return its scores and the peak memory."""
    scores: Scores = {}
    with warnings.catch_warnings(action="ignore"):
        job(scores)
    return scores | {MEMORY: scores.get(MEMORY) or peak_gigabytes()}


@contextmanager
def timed(scores: Scores, column: str = "seconds") -> Iterator[None]:
    """Record a block's time by the wall clock, and add its processor time to the job's."""
    start = time.perf_counter()
    # These are the user and system times of this process, and of its children that have ended.
    spent = sum(os.times()[:4])
    yield
    scores[column] = time.perf_counter() - start
    scores[PROCESSOR] = scores.get(PROCESSOR, 0) + sum(os.times()[:4]) - spent


def peak_gigabytes() -> float:
    """Return the most memory that this process has held, or NaN where the system is not Linux."""
    status = Path("/proc/self/status")
    # `getrusage` would include the peak of the process that started this one.
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 / 1e9 if peak else np.nan
