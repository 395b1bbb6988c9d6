import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import torchrecon as tr
from torchrecon.io import slicewise
from torchrecon.io.formats import read_array
from torchrecon.mri.scan import OnDisk


def save_v73(path, **arrays):
    """As MATLAB does: after a block of text, axes reversed, complex as a compound type."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            if array.dtype.kind == "c":
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file[name] = array
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "plain.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "v5.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "v7.MAT": lambda path, **arrays: scipy.io.savemat(path, arrays, False, do_compression=True),
    "v73.mat": save_v73,
}


@pytest.fixture(params=SAVERS)
def save(request, tmp_path):
    def save(**arrays):
        SAVERS[request.param](tmp_path / request.param, **arrays)
        return tmp_path / request.param

    return save


@pytest.fixture
def kspace():
    return np.random.default_rng(0).normal(size=(3, 2, 18, 40)).astype("f4").view("c8")


def test_the_only_complex_array_is_the_kspace(save, kspace):
    path = save(tr=5.0, mask=np.ones((18, 20)), raw=kspace.transpose(2, 3, 1, 0))
    assert np.array_equal(tr.read_scan(path, axes="hwcs").kspace, kspace)


def test_several_arrays_are_listed_and_one_can_be_named(save, kspace):
    path = save(first=kspace, second=2 * kspace)
    with pytest.raises(tr.InputError, match=r"first \(3, 2, 18, 20\), second.*:first"):
        tr.read_scan(path)
    with pytest.raises(tr.InputError, match="no array 'third'"):
        tr.read_scan(f"{path}:third")
    assert np.array_equal(tr.read_scan(f"{path}:second").kspace, 2 * kspace)


def test_a_real_matrix_is_read_as_it_is(save):
    matrix = np.arange(6.0).reshape(2, 3)
    assert np.array_equal(read_array(save(A=matrix, n=3)), matrix)


def test_structures_and_sparse_matrices_are_opened(tmp_path):
    matrix = scipy.sparse.random(4, 6, 0.5, "csc", random_state=0)
    scipy.io.savemat(tmp_path / "old.mat", {"problem": {"A": matrix, "title": "text"}})
    with h5py.File(tmp_path / "new.mat", "w") as file:
        group = file.create_group("problem/A")
        group.update(data=matrix.data, ir=matrix.indices, jc=matrix.indptr)
        group.attrs["MATLAB_sparse"] = 4
    for name in ("old.mat", "old.mat:problem.A", "new.mat:problem.A"):
        assert np.array_equal(read_array(tmp_path / name), matrix.toarray())


def test_a_named_array_protects_its_file(cli, tmp_path, kspace):
    np.savez(tmp_path / "a.npz", k=kspace[0, 0])
    (tmp_path / "out.npy").symlink_to("a.npz")
    assert "also an input" in cli.refuses("recon a.npz:k -o out.npy")


@pytest.mark.parametrize("axes", ["schw", "hwsc", "cshw", "whcs"])
@pytest.mark.parametrize("run", [1, 10**6])
def test_slice_by_slice_equals_all_at_once(save, kspace, monkeypatch, axes, run):
    monkeypatch.setattr(slicewise, "AT_ONCE", 0)
    monkeypatch.setattr(slicewise, "SHORTEST_RUN", run)
    scan = tr.read_scan(save(k=np.einsum(f"schw->{axes}", kspace)), axes=axes)
    assert isinstance(scan.source, OnDisk)
    assert np.array_equal(scan.kspace, kspace)


@pytest.mark.parametrize("order", ["chw", "hwc"])
def test_maps_may_have_their_coils_first_or_last(save, kspace, order):
    path = save(k=kspace, maps=np.einsum(f"chw->{order}", kspace[0]))
    assert np.array_equal(tr.read_scan(f"{path}:k", maps=f"{path}:maps").maps[0, 0], kspace[0])
