"""From a data set to a table: find the cases, recall what is done, hand out the rest."""

from __future__ import annotations

import pickle
import time
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from os.path import realpath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchrecon.batch import bids, output
from torchrecon.batch.cluster import connected, on_cluster
from torchrecon.batch.design import Design, applies
from torchrecon.batch.finding import find_cases
from torchrecon.batch.job import Job
from torchrecon.batch.processes import in_processes
from torchrecon.batch.store import Store
from torchrecon.batch.work import work
from torchrecon.devices import choose_device
from torchrecon.errors import InputError
from torchrecon.evaluation.row import Row
from torchrecon.io.files import PathLike
from torchrecon.mri.chunks import Progress

if TYPE_CHECKING:
    from distributed import Client

# The table is written whole, so after every job it would cost more the longer it is.
TABLE_EVERY_SECONDS = 30
STAGE = "Reconstructing"
DIED = "its worker died more than once, perhaps for lack of memory. Try fewer workers."

Rows = dict[tuple[str, str, str], Row]


def run_batch(
    dataset: PathLike,
    folder: PathLike,
    *,
    method: str | Sequence[str] = "auto",
    subjects: str | Sequence[str] = (),
    suffixes: str | Sequence[str] = (),
    workers: int | None = None,
    scheduler: str | Client | None = None,
    device: str = "auto",
    progress: Progress | None = None,
    **options: Any,
) -> list[Row]:
    """Reconstruct and score the cases of `find_cases` into `folder`, or resume doing so.

    Returns the rows of `results.csv`. A case that fails raises nothing: see each row's `status`.

    Args:
        workers: How many processes to start. Without it or a `scheduler`, this one does the work.
        scheduler: The address of a Dask scheduler, or a client of one.
        progress: Called with a stage's name, the jobs that this call has done, and those it has.
        options: Those of `simulate` for images, where `lines` and `accel` may be lists; those of
            `read_scan` for scans, with paths for arrays; `aligned` and the settings of
            `reconstruct`, each for the methods that take it; `complex` and `change_maps`.
    """
    if workers is not None and scheduler is not None:
        raise InputError("give either --workers or --scheduler, not both.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be 1 or more, not {workers}.")
    # A cluster's GPUs cannot be seen from here.
    choose_device("cpu" if scheduler is not None and str(device).startswith("cuda") else device)
    dataset, folder = Path(dataset).absolute(), Path(folder).absolute()
    jobs = plan_batch(dataset, folder, method, subjects, suffixes, **options)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        store = stack.enter_context(Store.open(folder))
        if jobs[0].case.bids is not None:
            for name, text in bids.derivative_files(dataset, output.OUTSIDE_BIDS).items():
                if not (folder / name).exists():  # Its owner may have added to it.
                    store.write(name, text)
        rows, left = _take_stock(jobs, store)
        if client is not None:
            finished = _unpacked(on_cluster(left, store, str(device), client), store)
        elif workers is not None and left:
            finished = _unpacked(in_processes(left, store, device, workers), store)
        else:
            finished = (work(job, store, device) for job in left)
        try:
            with closing(finished):
                _gather(finished, len(left), rows, store, progress or (lambda *_: None))
        except BaseException:
            with suppress(InputError):  # The disk may be what stopped the run.
                output.write_table(rows.values(), store)
            raise
        finally:
            store.sweep()
        output.write_table(rows.values(), store)
        output.write_summary(list(rows.values()), dataset.name, store)
    return list(rows.values())


def plan_batch(
    dataset: Path,
    folder: Path | None,
    method: str | Sequence[str],
    subjects: str | Sequence[str],
    suffixes: str | Sequence[str],
    **options: Any,
) -> list[Job]:
    """The jobs of a run, after every check that can be made without starting it."""
    design = Design.of(method, options)
    cases = find_cases(dataset, subjects=subjects, suffixes=suffixes)
    # A mask or maps may lie among the scans of a plain folder.
    shared = {realpath(path) for path in design.files.values()}
    cases = [c for c in cases if "scan" not in c.files or realpath(c.files["scan"]) not in shared]
    if not cases:
        raise InputError(f"{dataset} has no image or scan beside the files that options name.")
    jobs = design.jobs(cases)
    if folder is not None:
        output.check_folder(folder, dataset, jobs)
    return jobs


def _take_stock(jobs: Sequence[Job], store: Store) -> tuple[Rows, list[Job]]:
    """Every row as it stands, in the table's order, and the jobs cut down to what is missing."""
    rows, left, known = Rows(), [], dict[Path, Any]()
    for job in jobs:
        done, missing = store.recall(job, known), {}
        for method, settings in job.methods.items():
            if job.case.problem is not None:
                row = job.row(method, "failed", error=job.case.problem)
            elif not applies(method, job.case):
                row = job.row(
                    method, "skipped", error=f"{method} needs a prior, and there is none."
                )
            elif method in done:
                row = done[method]
            else:
                row, missing[method] = job.row(method, "pending"), settings
            rows[row.id, row.sampling, method] = row
        if missing:
            left.append(replace(job, methods=missing))
    return rows, left


def _unpacked(answers: Generator[tuple[Job, bytes | None]], store: Store) -> Generator[list[Row]]:
    with closing(answers):
        for job, answer in answers:
            if answer is None:
                done = store.recall(job, {})
                yield [done.get(m) or job.row(m, "failed", error=DIED) for m in job.methods]
            elif isinstance(rows := pickle.loads(answer), InputError):
                raise rows
            else:
                yield rows


def _gather(
    finished: Generator[list[Row]], total: int, rows: Rows, store: Store, progress: Progress
) -> None:
    progress(STAGE, 0, total)
    written = -float("inf")
    for count, new in enumerate(finished, 1):
        rows.update({(row.id, row.sampling, row.method): row for row in new})
        if time.monotonic() - written > TABLE_EVERY_SECONDS:
            output.write_table(rows.values(), store)
            written = time.monotonic()
        progress(STAGE, count, total)
