import gc
import os
import warnings
from contextlib import suppress

import pytest

# Test processes run side by side, and would fight over cores with a thread pool each.
for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The processes started from here keep freed memory, which glibc would map anew for each tensor.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))
# A search for cycles walks all of torch, pandas and the shared fits, so it had better be rare.
gc.set_threshold(50_000)


def pytest_configure(config):
    """Where there is a worker for each core, keep it and the processes that it starts on that core.

    A test's ranks make thousands of small exchanges, and on the other workers' cores each waits for
    its turn. As batch jobs, gloo's threads do not interrupt the rank that they are waiting for.
    """
    worker = getattr(config, "workerinput", None)
    if worker is None or not hasattr(os, "sched_setaffinity"):
        return
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) == worker["workercount"]:
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            os.sched_setaffinity(0, {cores[int(worker["workerid"][2:]) % len(cores)]})


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture
def brief_tuning(monkeypatch):
    """Three steps for ``max_iter="auto"``, for a test that code runs and cannot pass the option.

    Such a test must not make a fit that other tests share.
    """
    from ppk_torch.fitting import options

    check = options.check_count

    def checked(name, *rest, **more):
        count = check(name, *rest, **more)
        return count or 3 if name == "max_iter" else count

    monkeypatch.setattr(options, "check_count", checked)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "L-BFGS was still improving")
        yield
