from unittest.mock import patch

import pytest
import torch

from benchmarks import gpu
from tests.pretend_gpu import pretend_gpus


def run(tmp_path):
    with (
        pretend_gpus(),
        patch.object(torch.cuda, "is_available", lambda: True),
        patch.object(torch.cuda, "get_device_name", lambda device: "Pretend"),
    ):
        return gpu.main(["--quick", "--kinds", "dose", "--output", str(tmp_path)])


def test_the_command_ends_with_a_table_of_fits_that_agree(tmp_path):
    assert run(tmp_path) == 0
    page = (tmp_path / "gpu.md").read_text()
    assert "| stock GPyTorch |" in page
    assert page.splitlines()[-1].startswith("| dose | 200 |")
    *_, agrees, moved = page.strip("| \n").split(" | ")
    assert agrees == "yes"
    assert float(moved) < 1e-8
    assert "wait for the device 0 times" not in page


def test_without_a_gpu_the_command_says_so(tmp_path, capsys):
    with patch.object(torch.cuda, "is_available", lambda: False), pytest.raises(SystemExit):
        gpu.main(["--output", str(tmp_path)])
    assert "no CUDA device" in capsys.readouterr().err
