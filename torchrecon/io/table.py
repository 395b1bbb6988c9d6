"""The table of file formats, and which of them a name stands for."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io import cfl, dicom, fastmri, mat, nifti, npy, picture, scan_file
from torchrecon.io.dicom_frames import is_dicom
from torchrecon.io.named import split_name
from torchrecon.io.raw import mrd, twix
from torchrecon.io.stored import Stored
from torchrecon.mri.image import Image
from torchrecon.mri.scan import Scan


@dataclass(frozen=True)
class Format:
    """What can be done with a kind of file. A bare array can serve as an image or as k-space.

    `read_scan` is told whether the user brings a trajectory.
    """

    name: str
    extensions: tuple[str, ...]
    open_arrays: Callable[[Path], dict[str, Stored]] | None = None
    read_image: Callable[[Path], Image] | None = None
    read_scan: Callable[[Path, bool], Scan] | None = None
    write_image: Callable[[Image, Path], None] | None = None
    keeps_phase: bool = True


BART = Format("BART", (".cfl", ".hdr"), None, cfl.read_image, cfl.read_scan, cfl.write_image)
DICOM = Format("DICOM", (".dcm", ".ima"), read_image=dicom.read_image)
SCAN_FILE = Format("HDF5", (".h5", ".hdf5"), read_scan=scan_file.read_scan)
# These two share the scan file's extensions, and are told from it by content.
ISMRMRD = Format("ISMRMRD", (".mrd",), read_scan=mrd.read_scan)
FASTMRI = Format("fastMRI", (), read_image=fastmri.read_image, read_scan=fastmri.read_scan)
FORMATS = (
    Format(
        "NIfTI", (".nii", ".nii.gz"), read_image=nifti.read_image, write_image=nifti.write_image
    ),
    Format("NumPy", (".npy",), open_arrays=npy.open_arrays, write_image=npy.write_image),
    Format("NumPy archive", (".npz",), open_arrays=npy.open_arrays),
    Format("MATLAB", (".mat",), open_arrays=mat.open_arrays),
    BART,
    SCAN_FILE,
    ISMRMRD,
    FASTMRI,
    Format("Siemens twix", (".dat",), read_scan=twix.read_scan),
    DICOM,
    Format(
        "picture",
        (".png", ".jpg", ".jpeg"),
        read_image=picture.read_image,
        write_image=picture.write_image,
        keeps_phase=False,
    ),
)


def input_format(path: Path) -> Format:
    """By extension, and by content where that does not tell."""
    kind, source = _by_name(path), split_name(path)[0]
    if kind is SCAN_FILE:
        return ISMRMRD if mrd.holds_raw_data(path) else FASTMRI if fastmri.is_theirs(path) else kind
    if kind:
        return kind
    if not source.exists():
        raise InputError(f"{path} does not exist.")
    if source.is_dir() or is_dicom(source):
        return DICOM
    known = ", ".join(extension for kind in FORMATS for extension in kind.extensions)
    raise InputError(f"{path} has an unknown extension: torchrecon reads {known}.")


def files_of(path: Path) -> tuple[Path, ...]:
    """The files that a name stands for: two for BART's format, and `a.mat` for `a.mat:name`."""
    return cfl.pair(path) if _by_name(path) is BART else (split_name(path)[0],)


def by_extension(path: Path) -> Format | None:
    return next((kind for kind in FORMATS if path.name.lower().endswith(kind.extensions)), None)


def _by_name(path: Path) -> Format | None:
    bare_stem = path.name and cfl.pair(path)[0].exists()
    return by_extension(split_name(path)[0]) or (BART if bare_stem else None)
