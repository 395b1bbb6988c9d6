"""What speaks for the whole study in the output folder: the table and the summary."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from os.path import realpath
from pathlib import Path

from torchrecon.batch import bids
from torchrecon.batch.job import Job
from torchrecon.batch.names import Outputs
from torchrecon.batch.store import STATE, Store
from torchrecon.errors import InputError
from torchrecon.evaluation.row import Row

TABLE, SUMMARY = "results.csv", "summary.html"
OUTSIDE_BIDS = (TABLE, SUMMARY, "reports", "change-maps")
# Where a spreadsheet would start a formula. In many countries it splits lines at semicolons.
FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])")


def check_folder(folder: Path, dataset: Path, jobs: Sequence[Job]) -> None:
    """Refuse to replace an input, or a file that no run has written."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file: name a folder for the output.")
    if realpath(folder) == realpath(dataset):
        raise InputError(f"{folder} is the data set: name another folder, which may be inside it.")
    results = (Outputs.of(job.case, job.sampling, name) for job in jobs for name in job.methods)
    names = [TABLE, SUMMARY, *(name for result in results for name in astuple(result))]
    present = [folder / name for name in names if (folder / name).exists()]
    if not (folder / STATE).is_dir():
        for path in (*present, folder / bids.DESCRIPTION):
            if path.exists():
                raise InputError(f"{path} is not from an earlier run: choose another folder.")
    files = {dataset, *(path for job in jobs for path in job.files.values())}
    inputs = {realpath(path) for path in files}
    for path in present:
        if realpath(path) in inputs:
            raise InputError(f"{path} is also an input: choose another folder for the output.")


def write_table(rows: Iterable[Row], store: Store) -> None:
    """If it has changed, which puts the summary out of date."""
    columns, text = [field.name for field in fields(Row)], io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(getattr(row, column)) for column in columns] for row in rows)
    if not store.holds(TABLE, text.getvalue()):
        (store.folder / SUMMARY).unlink(missing_ok=True)
        store.write(TABLE, text.getvalue())


def write_summary(rows: Sequence[Row], name: str, store: Store) -> None:
    if not (store.folder / SUMMARY).exists():
        from torchrecon.evaluation.summary import summary  # matplotlib is slow to import.

        store.write(SUMMARY, summary(rows, name, TABLE))


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return FORMULA.sub(r"\1'", value) if isinstance(value, str) else value
