import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import matplotlib

from ppk_torch.report.blocks import picture


def test_two_pictures_at_once_neither_differ_nor_change_the_users_settings():
    before, both = dict(matplotlib.rcParams), threading.Barrier(2)

    def draw(ax):
        ax.set_title("A title")

    def draw_together(ax):
        with suppress(threading.BrokenBarrierError):  # the other is waiting for its turn
            both.wait(0.3)
        draw(ax)

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda _: picture(draw_together, "", ""), range(2)))
    assert dict(matplotlib.rcParams) == before
    assert found == [picture(draw, "", "")] * 2
