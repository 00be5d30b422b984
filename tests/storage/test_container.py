import errno
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from numpy.testing import assert_allclose

from ppk_torch import load
from ppk_torch.errors import ModelFileError
from ppk_torch.runtime.atomic import atomic_write
from ppk_torch.storage import container

VERSION_1 = Path(__file__).with_name("version_1")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and modes")


@pytest.fixture
def content():
    return (VERSION_1 / "default.ppk").read_bytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.ppk"


@pytest.mark.parametrize(
    "name",
    [path.relative_to(VERSION_1.parent) for path in sorted(VERSION_1.parent.glob("*/*.ppk"))],
    ids=str,
)
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_model_of_any_format_still_gives_its_answers(name, saved_again, path, monkeypatch):
    file = VERSION_1.parent / name
    model, expected = load(file), pd.read_csv(file.with_suffix(".csv"))
    if saved_again:
        model.save(path)
        model = load(path)
    table = model.effect_table(expected).select_dtypes("number")
    if "average" in expected:
        assert model.average_effect()["upper"].iloc[0] > expected["average"][0] - 1e-9
        # The releases did not allow for few events, which is all that may widen the interval.
        monkeypatch.setattr("ppk_torch.inference.events._UNSEEN", 0)
        table["average"] = model.average_effect()["upper"].iloc[0]
    else:
        table["outcome"] = model.predict(expected, treatment=1)
    assert_allclose(table, expected[table.columns], rtol=1e-7)


@pytest.mark.parametrize("share", [0.02, 0.5, 0.99999])
def test_a_truncated_file_is_refused(content, path, share):
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ModelFileError, match="cut short"):
        load(path)


def test_one_changed_bit_anywhere_is_refused(content, path):
    for position in [*range(160), *range(160, len(content), len(content) // 200)]:
        altered = bytearray(content)
        altered[position] ^= 1
        path.write_bytes(altered)
        with pytest.raises(ModelFileError):
            load(path)


def test_a_newer_version_asks_for_an_upgrade(content, path):
    path.write_bytes(content.replace(b'"version":"1"', b'"version":"9"', 1))
    with pytest.raises(ModelFileError, match=r"version 9.*Upgrade"):
        load(path)


@pytest.mark.parametrize(
    "other", [b"", b"age,y\n1,2\n", pickle.dumps({}), safetensors.numpy.save({"a": np.ones(2)})]
)
def test_another_kind_of_file_is_not_taken_for_a_model(path, other):
    path.write_bytes(other)
    with pytest.raises(ModelFileError, match="not a saved model"):
        load(path)


@pytest.mark.parametrize(
    "edit",
    [
        lambda manifest: manifest["model"]["kernel"].update(kind="torch.nn.Linear"),
        lambda manifest: manifest["model"]["noise"]["tensors"].clear(),
        lambda manifest: manifest["sample"].update(y="regions.cuts"),
        lambda manifest: manifest.pop("mixture"),
        lambda manifest: manifest["parameters"].update(colour="red"),
    ],
    ids=["unlisted kind", "no tensor", "wrong array", "no section", "unknown option"],
)
def test_an_invalid_manifest_under_a_valid_checksum_is_refused(path, edit):
    manifest, arrays = container.read(VERSION_1 / "default.ppk")
    edit(manifest)
    container.write(path, manifest, arrays)
    with pytest.raises(ModelFileError, match="does not describe a valid model"):
        load(path)


@posix
def test_a_write_that_runs_out_of_room_leaves_the_earlier_file(path):
    resource = pytest.importorskip("resource")
    model = load(VERSION_1 / "default.ppk")
    path.write_bytes(b"earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"model\.ppk") as caught:
            model.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"earlier"]


@posix
def test_a_kill_during_a_write_leaves_the_earlier_file(path):
    path.write_bytes(b"earlier")
    code = f"""
import os, signal
from ppk_torch.runtime.atomic import atomic_write
with atomic_write({str(path)!r}) as file:
    file.write(b"half of the new")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == -signal.SIGKILL
    assert path.read_bytes() == b"earlier"


@posix
def test_replacing_a_file_keeps_its_links_and_permissions(path):
    path.write_bytes(b"earlier")
    path.chmod(0o600)
    link = path.with_name("latest.ppk")
    link.symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)
