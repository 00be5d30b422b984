"""Failures of the system, or of another library, come as the package's own errors."""

import errno
import os
import pickle
import socket

import numpy as np
import pytest
import torch
from scipy import sparse

import ppk_torch
from ppk_torch import PatchworkKriging, PropensityPatchworkKriging
from ppk_torch.errors import FileError, InputError, ResourceError
from ppk_torch.runtime.group import Group


@pytest.fixture(scope="module")
def model():
    x = np.arange(20.0)
    return PatchworkKriging(optimizer=None).fit(x[:, None], np.sin(x))


def test_a_full_disk_is_our_error_and_the_systems(model, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(FileError, match=r"Cannot write '.*m\.ppk'.*Free some space") as caught:
        model.save(tmp_path / "m.ppk")
    assert isinstance(caught.value, OSError)
    assert (caught.value.errno, list(tmp_path.iterdir())) == (errno.ENOSPC, [])
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_wrong_path_is_still_caught_by_its_builtin_kind(model, tmp_path):
    for call in (model.save, ppk_torch.load):
        for name, kind in (("absent/m.ppk", FileNotFoundError), ("", IsADirectoryError)):
            with pytest.raises(kind) as caught:
                call(tmp_path / name)
            assert isinstance(caught.value, FileError)


@pytest.mark.parametrize("address", [True, False], ids=["never starts", "has no address"])
def test_a_peer_that_cannot_be_joined_is_a_resource_error(monkeypatch, address):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    given = {"RANK": 0, "WORLD_SIZE": 2, "MASTER_PORT": port, "MASTER_ADDR": "127.0.0.1" * address}
    for name, value in given.items():
        monkeypatch.setenv(name, str(value))
    with pytest.raises(ResourceError, match=r"Rank 0 could not join.*MASTER_ADDR"):
        Group.join(timeout=0.2)


@pytest.mark.filterwarnings("ignore:Sparse invariant")
def test_a_sparse_matrix_is_refused_before_it_is_made_dense(model):
    # Either would take terabytes.
    wide, tall = sparse.coo_array((10**5, 10**8)), sparse.coo_array((10**9, 4000))
    tensor = torch.sparse_coo_tensor(torch.empty(2, 0), [], wide.shape)
    for X in (wide, tensor):
        with pytest.raises(InputError, match=r"100,000,000 columns.*TruncatedSVD"):
            PropensityPatchworkKriging().fit(X, np.zeros(10**5), treatment=np.zeros(10**5))
    with pytest.raises(ResourceError, match="sparse matrix"):
        PatchworkKriging().fit(tall, [0])
