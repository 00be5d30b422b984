import threading
from concurrent.futures import ThreadPoolExecutor

import matplotlib

from ppk_torch.report.blocks import picture


def test_two_pictures_at_once_neither_differ_nor_change_the_users_settings():
    """Unless they take turns, the second starts during the first and ends after it."""
    before = dict(matplotlib.rcParams)
    first_started, second_started = threading.Event(), threading.Event()

    def draw_first(ax):
        first_started.set()
        second_started.wait(0.5)

    def draw_second(ax):
        second_started.set()
        first.result()

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(picture, draw_first, "", "")
        first_started.wait()
        second = picture(draw_second, "", "")
    assert dict(matplotlib.rcParams) == before
    assert first.result() == second
