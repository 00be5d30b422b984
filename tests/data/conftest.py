import pytest

from ppk_torch.data.files import ReadOptions, read_table


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=("y", "t"), **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(wanted=wanted, **options))

    return read
