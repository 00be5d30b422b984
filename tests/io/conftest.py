import pytest

from ppk_torch.io.reader import read_table
from ppk_torch.io.table import ReadOptions
from ppk_torch.runtime.shards import ALONE


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=("y", "t"), **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(wanted=wanted, **options), shards=ALONE)

    return read
