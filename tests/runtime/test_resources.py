import _thread
import signal
import threading
import time

import pytest
import torch

from ppk_torch.datasets import make_setup
from ppk_torch.runtime.memory import parse_budget
from ppk_torch.runtime.threads import workers
from ppk_torch.solver.factors import FactorStore
from tests.estimators import fit, largest_gap

CPU, DATA = torch.device("cpu"), make_setup("B", 500)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)


@pytest.fixture(scope="module")
def usual():
    return fit(DATA, n_regions=6)


def test_a_budget_is_read_in_decimal_or_binary_units():
    assert [*map(parse_budget, ("2GB", "1.5 MiB", 3e6))] == [2 * 10**9, 3 * 2**19, 3 * 10**6]


def test_workers_run_side_by_side_and_answer_in_order(two_threads):
    both = threading.Barrier(2, timeout=30)

    def work(item):
        both.wait()
        return item, torch.is_grad_enabled()

    with torch.no_grad(), workers(6, CPU) as pool:
        assert list(pool.map(work, range(6))) == [(item, False) for item in range(6)]


@pytest.fixture
def ctrl_c():
    """A background job starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_leaves_the_remaining_chunks_undone(two_threads, ctrl_c):
    started = []

    def work(item):
        started.append(item)
        if item == 3:
            _thread.interrupt_main()
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt), workers(500, CPU) as pool:
        list(pool.map(work, range(500)))
    assert len(started) < 10


def test_ctrl_c_ends_a_long_task_midway(two_threads):
    steps = []

    def work(item):
        for step in pool.while_wanted(range(2000)):
            steps.append(step)
            time.sleep(0.005)

    def wait_then_interrupt():
        yield 0
        time.sleep(0.05)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), workers(2, CPU) as pool:
        list(pool.map(work, wait_then_interrupt()))
    assert len(steps) < 2000


def test_threads_do_not_change_the_answer(usual, two_threads):
    assert largest_gap(usual, fit(DATA, n_regions=6), DATA.X) < 1e-6


def test_a_small_budget_factorises_again_and_gives_the_same_answer(usual, monkeypatch):
    small, factorised = fit(DATA, n_regions=6, memory_budget="1MB"), []
    factorise = FactorStore.factorise
    monkeypatch.setattr(
        FactorStore, "factorise", lambda *args: factorised.append(args[1]) or factorise(*args)
    )
    usual.effect(DATA.X)
    assert not factorised
    assert largest_gap(usual, small, DATA.X) < 1e-6
    assert {len(regions) for regions in factorised} == {1}
