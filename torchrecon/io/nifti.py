"""NIfTI-1 and NIfTI-2. Voxel `[i, j, k]` is `[slice=k, H=i, W=j]`."""

import gzip
import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from torchrecon.errors import InputError
from torchrecon.io.files import check_promise, reading, writing
from torchrecon.mri.geometry import Space, as_affine
from torchrecon.mri.image import Image

# Deflate cannot pack tighter than this, which bounds what a compressed file can hold.
MAX_COMPRESSION = 1032


def read_image(path: Path) -> Image:
    with reading(path, "NIfTI"), path.open("rb") as raw:
        # By content, not by name: files get unpacked or renamed and keep their extension.
        packed = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        stream: Any = gzip.GzipFile(fileobj=raw) if packed else raw
        file = _version(stream.read(4), path).from_stream(stream)
        capacity = path.stat().st_size * (MAX_COMPRESSION if packed else 1)
        check_promise(path, file.shape, file.get_data_dtype().itemsize, capacity)
        voxels = np.asanyarray(file.dataobj)
        stream.read()  # Only the end of a compressed file has the checksum.
        affine = as_affine(file.affine, str(path))
        space = _space(file.header, file.affine)
    if voxels.ndim < 2:
        raise InputError(f"{path} has shape {voxels.shape}; an image has at least two axes.")
    sides = (*voxels.shape, 1)[:3]
    volumes = voxels.reshape((*sides, math.prod(voxels.shape[3:])), order="F")
    return Image(volumes.transpose(3, 2, 0, 1), affine, space=space, name=str(path))


def write_image(image: Image, path: Path) -> None:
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
            # Floats hardly compress, so the quickest level will do. No name and no time go in,
            # so that the same image gives the same bytes.
            with gzip.GzipFile("", "wb", 1, raw, mtime=0) as packed:
                file.to_stream(packed)
        else:
            file.to_stream(raw)


def _version(first_bytes: bytes, path: Path) -> Any:
    """A header begins with its own length, in either byte order."""
    for length, version in ((348, nibabel.Nifti1Image), (540, nibabel.Nifti2Image)):
        if first_bytes in (length.to_bytes(4, "little"), length.to_bytes(4, "big")):
            return version
    raise InputError(f"{path} is not a NIfTI file: it does not begin with a NIfTI header.")


def _space(header: Any, affine: np.ndarray) -> Space:
    both = header["qform_code"] and header["sform_code"]
    return Space(
        sform_code=int(header["sform_code"]),
        qform_code=int(header["qform_code"]),
        units=int(header["xyzt_units"]),
        time_step=float(header["pixdim"][4]),
        to_qform=header.get_qform() @ np.linalg.inv(affine) if both else np.eye(4),
    )
