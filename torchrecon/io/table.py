"""The table of file formats, and which of them a name stands for."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io import cfl, dicom, fastmri, mat, nifti, npy, picture, scan_file
from torchrecon.io.dicom_frames import is_dicom
from torchrecon.io.files import looking_at
from torchrecon.io.named import split_name
from torchrecon.io.raw import mrd, twix
from torchrecon.io.stored import Stored
from torchrecon.mri.image import Image
from torchrecon.mri.scan import Scan


@dataclass(frozen=True)
class Format:
    """What can be done with a kind of file. To add one, list it in `FORMATS`.

    Attributes:
        open_arrays: For a file of bare arrays, which may serve as an image, as k-space, or as a
            mask, maps or a trajectory. It stands for `read_image` and `read_scan`.
        read_scan: Its second argument says whether the user brings a trajectory.
        files: The files that a name stands for, where there are several.
        keeps_phase: Whether `write_image` can write complex voxels.
        bare: Whether the file has no way to say which samples were measured, and where.
    """

    name: str
    extensions: tuple[str, ...]
    _: KW_ONLY
    open_arrays: Callable[[Path], dict[str, Stored]] | None = None
    read_image: Callable[[Path], Image] | None = None
    read_scan: Callable[[Path, bool], Scan] | None = None
    write_image: Callable[[Image, Path], None] | None = None
    files: Callable[[Path], tuple[Path, ...]] | None = None
    keeps_phase: bool = True
    bare: bool = False


BART = Format(
    "BART",
    (".cfl", ".hdr"),
    read_image=cfl.read_image,
    read_scan=cfl.read_scan,
    write_image=cfl.write_image,
    files=cfl.pair,
    bare=True,
)
# Its header shares BART's extension, and is told from it by content.
NIFTI_PAIR = Format("NIfTI pair", (".img",), read_image=nifti.read_image, files=nifti.pair)
DICOM = Format("DICOM", (".dcm", ".ima"), read_image=dicom.read_image)
SCAN_FILE = Format("scan file", (".h5", ".hdf5"), read_scan=scan_file.read_scan)
# These two share the scan file's extensions, and are told from it by content.
ISMRMRD = Format("ISMRMRD", (".mrd",), read_scan=mrd.read_scan)
FASTMRI = Format("fastMRI", (), read_image=fastmri.read_image, read_scan=fastmri.read_scan)
MATLAB = Format("MATLAB", (".mat",), open_arrays=mat.open_arrays, bare=True)
FORMATS = (
    Format(
        "NIfTI", (".nii", ".nii.gz"), read_image=nifti.read_image, write_image=nifti.write_image
    ),
    NIFTI_PAIR,
    Format("NumPy", (".npy",), open_arrays=npy.open_arrays, write_image=npy.write_image, bare=True),
    Format("NumPy archive", (".npz",), open_arrays=npy.open_arrays, bare=True),
    MATLAB,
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
    with looking_at(path):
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
    """The files that a name stands for: both of a pair, and `a.mat` for `a.mat:name`."""
    kind = _by_name(path)
    return kind.files(path) if kind and kind.files else (split_name(path)[0],)


def by_extension(path: Path) -> Format | None:
    return next((kind for kind in FORMATS if path.name.lower().endswith(kind.extensions)), None)


def _by_name(path: Path) -> Format | None:
    if path.suffix.lower() == ".hdr" and nifti.is_header(path):
        return NIFTI_PAIR
    kind = by_extension(split_name(path)[0])
    if kind is NIFTI_PAIR and not nifti.pair(path)[1].exists() and is_dicom(path):
        return DICOM  # Some archives call their files so.
    bare_stem = path.name and cfl.pair(path)[0].exists()
    return kind or (BART if bare_stem else None)
