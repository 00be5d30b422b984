import gzip

import pandas as pd
import pytest

from ppk_torch.errors import InputError
from ppk_torch.io.reader import read_table
from ppk_torch.runtime.shards import ALONE


def part(path, *values):
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"x": values}).to_parquet(path)
    return path


def test_parts_are_found_under_any_name_and_through_links_and_each_is_read_once(tmp_path):
    table = tmp_path / "table"
    part(table / "000000_0", 1)
    part(table / "b.parquet.gzip", 2)
    packed = part(table / "c.parquet.gz", 3)
    packed.write_bytes(gzip.compress(packed.read_bytes()))
    (table / "d").symlink_to(part(tmp_path / "elsewhere/d.parquet", 4).parent)
    (table / "a.parquet").symlink_to(part(table / "e.parquet", 5))
    (table / "loop").symlink_to(table)
    found = read_table(table, shards=ALONE)
    assert found.cells.x.tolist() == [1, 2, 3, 4, 5]
    assert "Skipped 'a.parquet', 'loop' as a link to what is read already." in found.notes


def test_whatever_is_skipped_is_listed(tmp_path):
    part(tmp_path / "_day=1/a.parquet", 1)
    part(tmp_path / "_temporary/b.parquet", 2)
    (tmp_path / "late.csv").write_text("x\n3\n")
    for k in range(30):
        (tmp_path / f".{k}.crc").touch()
    found = read_table(tmp_path, shards=ALONE)
    assert found.cells.to_dict("list") == {"x": [1], "_day": ["1"]}
    notes = " ".join(found.notes)
    assert "Skipped 'late.csv' as not Parquet" in notes
    assert "Skipped '_temporary', '.0.crc'" in notes
    assert "31 in all" in notes


def test_a_link_to_a_part_that_is_gone_is_refused(tmp_path):
    part(tmp_path / "a.parquet", 1)
    (tmp_path / "b").symlink_to("unmounted")
    with pytest.raises(InputError, match="b' is a link that leads nowhere"):
        read_table(tmp_path, shards=ALONE)


@pytest.mark.parametrize("named", ["", "t", "t/data", "t/data/day=1"])
@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/00000000000000000000.json", "Delta Lake.*'_delta_log'"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/00001-9f3a.metadata.json", "Iceberg"),
        ("_spark_metadata/0", "Spark stream"),
    ],
)
def test_a_table_with_a_log_is_refused_from_above_and_from_within(tmp_path, log, kind, named):
    part(tmp_path / "t/data/day=1/a.parquet", 1)
    (tmp_path / "t" / log).parent.mkdir()
    (tmp_path / "t" / log).touch()
    with pytest.raises(InputError, match=kind):
        read_table(tmp_path / named, shards=ALONE)


def test_a_folder_of_the_users_own_metadata_is_no_log(tmp_path):
    part(tmp_path / "data/a.parquet", 1)
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata/study.metadata.json").touch()
    assert len(read_table(tmp_path / "data", shards=ALONE).cells) == 1


def test_a_partition_is_refused_though_its_name_does_not_show_it(tmp_path):
    part(tmp_path / "t/americas/brazil/a.parquet", 1)
    (tmp_path / "t/.hoodie").mkdir()
    with pytest.raises(InputError, match="Hudi"):
        read_table(tmp_path / "t/americas/brazil", shards=ALONE)
