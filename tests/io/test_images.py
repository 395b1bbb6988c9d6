import gzip
import itertools
import shutil
import subprocess

import nibabel
import numpy as np
import PIL.Image
import pytest
import torch
from torch.testing import assert_close

import torchrecon as tr


@pytest.mark.parametrize("name", ["a.nii", "é b.NII.GZ", "a.npy", "a.NPY", "a.cfl", "a.CFL"])
@pytest.mark.parametrize("shape", [(1, 5, 7), (3, 5, 7), (2, 3, 5, 7), (2, 1, 5, 7)])
def test_image_comes_back_as_written(tmp_path, name, shape):
    voxels = torch.randn(shape, dtype=torch.complex64)
    tr.write_image(voxels, tmp_path / name, complex=True)
    assert torch.equal(tr.read_image(tmp_path / name).data, voxels)
    tr.write_image(voxels, tmp_path / name)
    assert torch.equal(tr.read_image(tmp_path / name).data, voxels.abs())


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("shape", [(4, 5), (4, 5, 3), (4, 5, 3, 1)])
def test_nifti_is_read_as_nibabel_reads_it(tmp_path, kind, order, shape):
    file = kind(
        np.random.default_rng(0).random(shape), np.eye(4), kind.header_class(endianness=order)
    )
    file.set_data_dtype(np.int16)  # Stored with a slope and an intercept.
    nibabel.save(file, tmp_path / "a.nii")
    expected = nibabel.load(tmp_path / "a.nii").get_fdata().reshape(4, 5, -1).transpose(2, 0, 1)
    np.testing.assert_allclose(tr.read_image(tmp_path / "a.nii").data, expected, atol=1e-6)


def test_nifti_geometry_survives_the_way_through_a_scan_file(tmp_path, head):
    file = nibabel.Nifti1Image(head.data.permute(1, 2, 0).numpy(), None)
    file.set_sform(head.affine, 4)
    file.set_qform(np.diag([-np.hypot(2.9, 0.5), np.hypot(2.9, 0.5), 8, 1]), 1)
    file.header.set_xyzt_units("micron", "msec")
    nibabel.save(file, tmp_path / "in.nii.gz")
    tr.write_scan(tr.simulate(tr.read_image(tmp_path / "in.nii.gz")), tmp_path / "scan.h5")
    result = tr.reconstruct(tr.read_scan(tmp_path / "scan.h5"), method="zero-filled")
    tr.write_image(result.image, tmp_path / "out.nii.gz")
    out = nibabel.load(tmp_path / "out.nii.gz").header
    assert (out["sform_code"], out["qform_code"], out.get_xyzt_units()) == (
        4,
        1,
        ("micron", "msec"),
    )
    np.testing.assert_allclose(out.get_sform(), file.get_sform(), atol=1e-4)
    np.testing.assert_allclose(out.get_qform(), file.get_qform(), atol=1e-3)


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_an_image_stored_in_another_orientation_is_turned_back(tmp_path, head, axes):
    tr.write_image(head, tmp_path / "a.nii")
    turned = nibabel.load(tmp_path / "a.nii").as_reoriented(np.c_[axes, [-1, 1, -1]])
    nibabel.save(turned, tmp_path / "b.nii")
    warnings = []
    assert torch.equal(tr.read_image(tmp_path / "b.nii").on(head.grid, warnings), head.data)
    assert not warnings


def test_compression_is_told_by_content(tmp_path, head):
    tr.write_image(head, tmp_path / "a.nii")
    (tmp_path / "b.nii").write_bytes(gzip.compress((tmp_path / "a.nii").read_bytes()))
    assert torch.equal(tr.read_image(tmp_path / "b.nii").data, head.data)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P", "I;16"])
def test_every_kind_of_png_gives_its_grey_values(tmp_path, mode):
    grey = np.arange(48, dtype=np.uint16).reshape(6, 8) * (1000 if mode == "I;16" else 5)
    picture = PIL.Image.fromarray(grey if mode == "I;16" else grey.astype(np.uint8))
    picture.convert(mode).save(tmp_path / "a.png")
    np.testing.assert_allclose(tr.read_image(tmp_path / "a.png").data[0], grey, atol=1e-3)


@pytest.mark.parametrize(("name", "tolerance"), [("a.png", 0.51), ("a.jpg", 15)])
def test_a_picture_tiles_its_slices(tmp_path, head, name, tolerance):
    tr.write_image(head, tmp_path / name)
    tiles = tr.read_image(tmp_path / name).data[0]
    assert_close(tiles[61:, :73], 255 * head.data[2] / head.data.max(), atol=tolerance, rtol=0)


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_bart_and_we_agree_on_axes_and_centring(tmp_path, head):
    tr.write_image(head.data[:, :60, :72], tmp_path / "image.cfl")
    subprocess.run(["bart", "fft", "-u", "3", "image", "kspace"], cwd=tmp_path, check=True)
    image = tr.reconstruct(tr.read_scan(tmp_path / "kspace"), method="zero-filled").image
    assert_close(image.data.real, head.data[:, :60, :72], atol=1e-2, rtol=0)
