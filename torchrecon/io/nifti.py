"""NIfTI-1 and NIfTI-2, as one file or as a pair, and Analyze.

Voxel `[i, j, k]` is `[slice=k, H=i, W=j]`.
"""

import gzip
import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchrecon.errors import InputError
from torchrecon.io import nifti_header
from torchrecon.io.files import check_promise, reading, writing
from torchrecon.io.parallel_gzip import write_gzip
from torchrecon.io.picture import LUMA
from torchrecon.mri.geometry import Space
from torchrecon.mri.image import Image

# Deflate cannot pack tighter than this, which bounds what a compressed file can hold.
MAX_COMPRESSION = 1032


def pair(path: Path) -> tuple[Path, Path]:
    """The voxels and the header of a pair, from the name of either."""
    voxels, header = (".IMG", ".HDR") if path.suffix.isupper() else (".img", ".hdr")
    return path.with_suffix(voxels), path.with_suffix(header)


def is_header(path: Path) -> bool:
    """Whether this `.hdr` file is one of a pair's, and not BART's text."""
    if not path.is_file():
        return False
    with reading(path, "header"), path.open("rb") as file:
        return nifti_header.stated_length(file.read(4)) is not None


def read_image(path: Path) -> Image:
    paired = path.suffix.lower() in (".img", ".hdr")
    voxel_file, header_file = pair(path) if paired else (path, path)
    with _opened(header_file) as stream:
        header = nifti_header.read_header(stream, header_file, with_voxels=not paired)
        affine, space = nifti_header.geometry(header, header_file)
    with _opened(voxel_file) as stream:
        packing = MAX_COMPRESSION if isinstance(stream, gzip.GzipFile) else 1
        capacity = packing * voxel_file.stat().st_size - header.get_data_offset()
        itemsize = header.get_data_dtype().itemsize
        check_promise(voxel_file, header.get_data_shape(), itemsize, capacity)
        voxels = _voxels(header, stream)
    if voxels.ndim < 2:
        raise InputError(f"{path} has shape {voxels.shape}; an image has at least two axes.")
    sides = (*voxels.shape, 1)[:3]
    volumes = voxels.reshape((*sides, math.prod(voxels.shape[3:])), order="F")
    return Image(volumes.transpose(3, 2, 0, 1), affine, space=space, name=str(path))


def write_image(image: Image, path: Path) -> None:
    import nibabel

    voxels = image.data.cpu().numpy()
    voxels = voxels.transpose((2, 3, 1, 0) if voxels.ndim == 4 else (1, 2, 0))
    affine = np.eye(4) if image.affine is None else image.affine
    space = Space(sform_code=0, qform_code=0, units=0) if image.affine is None else image.space
    file = nibabel.Nifti1Image(voxels, affine)
    file.set_qform(space.to_qform @ affine, space.qform_code)
    file.set_sform(affine, space.sform_code)
    file.header["xyzt_units"] = space.units
    file.header["pixdim"][4] = space.time_step
    with writing(path) as partial, partial.open("wb") as raw:
        if path.suffix.lower() == ".gz":
            file.to_stream(plain := io.BytesIO())
            write_gzip(plain.getbuffer(), raw, torch.get_num_threads())
        else:
            file.to_stream(raw)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Unpacked by content, not by name: files get unpacked or renamed and keep their extension."""
    with reading(path, "NIfTI"), path.open("rb") as raw:
        packed = raw.read(3) == b"\x1f\x8b\x08"
        raw.seek(0)
        yield gzip.GzipFile(fileobj=raw) if packed else raw


def _voxels(header: Any, stream: Any) -> np.ndarray:
    from nibabel.volumeutils import apply_read_scaling, array_from_file

    layout = header.get_data_shape(), header.get_data_dtype(), stream, header.get_data_offset()
    voxels = array_from_file(*layout, mmap=False)
    stream.read()  # Only the end of a compressed file has the checksum.
    if voxels.dtype.names:
        return np.stack([voxels[colour] for colour in "RGB"], -1) @ LUMA
    with np.errstate(all="ignore"):  # `Image` names values that are not finite.
        return np.asarray(apply_read_scaling(voxels, *header.get_slope_inter()))
