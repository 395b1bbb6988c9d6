"""NIfTI's header, and that of its forerunner Analyze, with the flaws that real files have."""

import logging
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.mri.geometry import Affine, Space, as_affine, is_affine

# A header begins with its own length, in either byte order.
NIFTI_1, NIFTI_2 = 348, 540
# nibabel would print each flaw that it mends.
SILENT = logging.Logger(__name__, logging.CRITICAL + 1)


def stated_length(start: bytes) -> int | None:
    """The length of the header that begins with these bytes, if they begin one."""
    stated = {int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")}
    return next((length for length in (NIFTI_1, NIFTI_2) if length in stated), None)


def read_header(stream: IO[bytes], path: Path, with_voxels: bool) -> Any:
    """nibabel's header. A file `with_voxels` holds them too, and is not one of a pair."""
    import nibabel

    block = stream.read(NIFTI_2)
    if (length := stated_length(block)) is None:
        raise InputError(f"{path} is not a NIfTI file: it does not begin with a NIfTI header.")
    version = nibabel.Nifti1Header if length == NIFTI_1 else nibabel.Nifti2Header
    header: Any = version(block[:length], check=False)
    if header["magic"] not in (header.single_magic, header.pair_magic):
        # Analyze keeps other things in these fields, and no reliable orientation anywhere.
        header["sform_code"] = header["qform_code"] = header["xyzt_units"] = 0
        header["magic"] = header.pair_magic
    if with_voxels:  # The standard says so, while nibabel would take the header for voxels.
        header["vox_offset"] = max(header["vox_offset"], header.single_vox_offset)
    if not np.isfinite(header["scl_inter"]):
        header["scl_inter"] = 0
    header.check_fix(SILENT)
    return header


def geometry(header: Any, path: Path) -> tuple[Affine | None, Space]:
    """The sform, else the qform, else the voxel size. A form that is unusable counts as unset."""
    sform = _usable(header.get_sform()) if header["sform_code"] else None
    try:
        qform = _usable(header.get_qform()) if header["qform_code"] else None
    except ValueError:  # Its quaternion is no rotation.
        qform = None
    time_step = float(header["pixdim"][4])
    space = Space(
        sform_code=0 if sform is None else int(header["sform_code"]),
        qform_code=0 if qform is None else int(header["qform_code"]),
        units=int(header["xyzt_units"]) % 256,
        time_step=time_step if np.isfinite(time_step) else 1.0,
        to_qform=np.eye(4) if sform is None or qform is None else qform @ np.linalg.inv(sform),
    )
    best = next(form for form in (sform, qform, header.get_base_affine()) if form is not None)
    return as_affine(best, str(path)), space


def _usable(form: Affine) -> Affine | None:
    """Writers of single slices often leave the third axis at zero. It becomes the normal."""
    if np.isfinite(form).all() and not form[:3, 2].any():
        normal = np.cross(form[:3, 0], form[:3, 1])
        form[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    return form if is_affine(form) else None
