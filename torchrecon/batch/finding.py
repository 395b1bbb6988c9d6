"""The cases of a data set, whichever way it is laid out."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchrecon.batch import bids, manifest
from torchrecon.batch.case import Case
from torchrecon.batch.names import STATE, folder_name, natural, stem
from torchrecon.errors import InputError
from torchrecon.io import delimited
from torchrecon.io.files import PathLike, as_path, looking_at

IMAGES = (".nii", ".nii.gz")
SCANS = (".h5", ".hdf5", ".mrd", ".dat", ".cfl", ".npy", ".npz", ".mat")

Labels = str | Iterable[str] | None


def find_cases(dataset: PathLike, *, subject: Labels = None, suffix: Labels = None) -> list[Case]:
    """The cases of a BIDS data set, a plain folder or a CSV manifest. No image is read.

    `subject` and `suffix`, such as `01` and `FLAIR` or lists of them, pick from a BIDS data set.
    """
    path = as_path(dataset).absolute()
    with looking_at(path):
        if not path.exists():
            raise InputError(f"{dataset} does not exist.")
        is_output = (path / STATE).is_dir()
    if is_output:
        raise InputError(
            f"{dataset} is the output of a run: name the data set, and give this to -o."
        )
    subjects, suffixes = _labels(subject), _labels(suffix)
    if path.is_dir() and bids.is_bids(path):
        cases = bids.find(path, subjects, suffixes)
    elif subjects or suffixes:
        raise InputError(f"{dataset} is not a BIDS data set: leave out --subject and --suffix.")
    elif path.is_dir():
        cases = _in_folder(path)
    elif path.suffix.lower() in delimited.EXTENSIONS:
        cases = manifest.find(path)
    else:
        raise InputError(f"{dataset} is not a data set: name a folder, or a manifest saved as CSV.")
    # Some file systems do not tell upper case from lower.
    names = Counter(folder_name(case.id).casefold() for case in cases)
    if twice := [case.id for case in cases if names[folder_name(case.id).casefold()] > 1]:
        raise InputError(f"{dataset} has more than one case called '{twice[0]}': rename one.")
    return cases


def _labels(given: Labels) -> list[str]:
    if given is None:
        return []
    single = isinstance(given, str) or not isinstance(given, Iterable)
    return [str(given)] if single else [str(label) for label in given]


def _in_folder(root: Path) -> list[Case]:
    """NIfTI files are images, and the rest are k-space."""
    found = [path.relative_to(root).as_posix() for path in _files(root, {os.path.realpath(root)})]
    if not found:
        raise InputError(
            f"{root} has no file that ends in {', '.join(IMAGES + SCANS)}. "
            "List any others, such as DICOM, in a manifest."
        )
    warnings = []
    if root.name.startswith("sub-") and bids.is_bids(root.parent):
        warnings = [
            f"{root.name} was read as a plain folder, without priors: "
            "for BIDS, name the folder above it and pass --subject."
        ]
    stems = Counter(stem(name).casefold() for name in found)
    return [
        Case(
            id=stem(name) if stems[stem(name).casefold()] == 1 else name,
            files={"image" if name.lower().endswith(IMAGES) else "scan": root / name},
            warnings=tuple(warnings),
        )
        for name in sorted(found, key=natural)
    ]


def _files(folder: Path, seen: set[str]) -> Iterator[Path]:
    """The images and scans below `folder`, without hidden files and the output of runs.

    A link to a folder is followed, unless it leads into or above one that is `seen`.
    """
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
        below = [path for path in paths if path.is_dir()]
        outputs = {path for path in below if (path / STATE).exists()}
    except OSError as error:
        raise InputError(f"{error.filename} cannot be listed: {error.strerror}.") from error
    yield from (p for p in {*paths}.difference(below) if p.name.lower().endswith(IMAGES + SCANS))
    for path in below:
        if path.is_symlink():
            real = os.path.realpath(path)
            if any(Path(real).is_relative_to(s) or Path(s).is_relative_to(real) for s in seen):
                continue
            seen.add(real)
        if path not in outputs:
            yield from _files(path, seen)
