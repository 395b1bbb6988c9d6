"""All that can be checked before a run starts. `--dry-run` does just this."""

from collections.abc import Sequence
from dataclasses import astuple
from numbers import Integral
from os.path import realpath
from pathlib import Path
from typing import Any

import torch

from torchrecon.batch.bids import DESCRIPTION
from torchrecon.batch.design import Design
from torchrecon.batch.finding import Labels, find_cases
from torchrecon.batch.job import Job
from torchrecon.batch.names import STATE, SUMMARY, TABLE, Outputs
from torchrecon.batch.store import check_format
from torchrecon.devices import choose_device
from torchrecon.errors import InputError
from torchrecon.io.files import looking_at
from torchrecon.io.sidecar import sidecar_path


def plan_batch(
    dataset: Path,
    output: Path | None,
    *,
    method: str | Sequence[str],
    subject: Labels,
    suffix: Labels,
    workers: int | None,
    scheduler: object,
    device: str | torch.device,
    **options: Any,
) -> list[Job]:
    """The jobs for the arguments of `run_batch`. No image is read, and nothing is written."""
    if workers is not None and scheduler is not None:
        raise InputError("give either --workers or --scheduler, not both.")
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"--workers must be a whole number, 1 or more, not {workers}.")
    # A cluster's GPUs cannot be seen from here.
    choose_device("cpu" if scheduler is not None and str(device).startswith("cuda") else device)
    design = Design.of(method, options)
    cases = find_cases(dataset, subject=subject, suffix=suffix)
    # A mask or maps may lie among the scans of a plain folder.
    shared = {realpath(path) for path in design.files.values()}
    cases = [c for c in cases if "scan" not in c.files or realpath(c.files["scan"]) not in shared]
    if not cases:
        raise InputError(f"{dataset} has no image or scan beside the files that options name.")
    jobs = design.jobs(cases)
    if output is not None:
        with looking_at(output):
            _check_place(output, dataset, jobs)
            _check_contents(output, dataset, jobs)
    return jobs


def _check_place(folder: Path, dataset: Path, jobs: Sequence[Job]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file: name a folder for the output.")
    real, root = Path(realpath(folder)), Path(realpath(dataset))
    if real == root:
        raise InputError(f"{folder} is the data set: name another folder, which may be inside it.")
    # The search for cases passes over output folders, so the next run would lose these.
    parents = {path.parent for job in jobs for path in job.case.files.values()}
    if real.is_relative_to(root) and any(Path(realpath(p)).is_relative_to(real) for p in parents):
        raise InputError(f"{folder} holds cases of the data set: name another folder.")


def _check_contents(folder: Path, dataset: Path, jobs: Sequence[Job]) -> None:
    """Refuse to replace an input, or a file that no run has written."""
    check_format(folder)
    results = [Outputs.of(job.case, job.sampling, name) for job in jobs for name in job.methods]
    names = [TABLE, SUMMARY, *(name for result in results for name in astuple(result))]
    names += [sidecar_path(Path(result.image)) for result in results]
    for top in sorted({Path(name).parts[0] for name in names} - {TABLE, SUMMARY}):
        if (folder / top).is_file():
            raise InputError(
                f"{folder / top} is a file, where a folder must go: choose another -o."
            )
    present = [folder / name for name in names if (folder / name).exists()]
    if not (folder / STATE).is_dir():
        for path in (*present, folder / DESCRIPTION):
            if path.exists():
                raise InputError(f"{path} is not from an earlier run: choose another folder.")
    files = {dataset, *(path for job in jobs for path in job.files.values())}
    inputs = {realpath(path) for path in files}
    for path in present:
        if realpath(path) in inputs:
            raise InputError(f"{path} is also an input: choose another folder for the output.")
