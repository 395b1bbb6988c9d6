"""Carrying out a job, and keeping each result as soon as it is there."""

import errno
from collections.abc import Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from torchrecon import __version__
from torchrecon.batch.case import BidsCase
from torchrecon.batch.fingerprints import fingerprint
from torchrecon.batch.job import Job
from torchrecon.batch.methods import aids
from torchrecon.batch.names import Outputs
from torchrecon.batch.store import Store
from torchrecon.batch.trial import Trial
from torchrecon.devices import choose_device
from torchrecon.errors import InputError
from torchrecon.evaluation.comparison import Comparison
from torchrecon.evaluation.row import BASELINES, Row
from torchrecon.evaluation.scores import Scores
from torchrecon.io import sidecar
from torchrecon.io.formats import write_image

# These would befall every later job too, after all its work.
FULL = (errno.ENOSPC, errno.EDQUOT)


def work(job: Job, store: Store, device: str) -> list[Row]:
    """A row for each method. An `InputError` from here is no case's fault, and ends the run."""
    store.check_held()
    chosen = choose_device(device)
    # Before reading, so that a file that changes meanwhile does not pass for done.
    inputs = {role: fingerprint(path) for role, path in job.files.items()}
    try:
        trial = Trial(job, chosen)
    except Exception as error:  # Whatever one case raises, the rest go on.
        rows = [_failed(job, method, error) for method in job.methods]
        if _lasting(error):
            for row in rows:
                store.remember_failure(job, row, inputs)
        return rows

    rows = []
    # Methods that take the prior go first, as they bring along what all are scored beside.
    for method in sorted(job.methods, key=lambda name: not aids(name, job.case)["prior"]):
        try:
            comparison = trial.compare(method, job.methods[method])
            row = _row(job, method, trial, comparison)
            store.remember(job, row, inputs, list(_write(job, method, comparison, store)))
        except Exception as error:
            row = _failed(job, method, error)
        rows.append(row)
    return rows


def _write(job: Job, method: str, comparison: Comparison, store: Store) -> Iterator[Path]:
    """Write a result's files, and yield their paths."""
    names, result = Outputs.of(job.case, job.sampling, method), comparison.result
    image, change_map = store.folder / names.image, store.folder / names.change_map
    report = comparison.report()
    record = _sidecar(job, method, comparison) | {"output": image.name}

    store.forget(job, method)
    write_image(result.image, image, complex="complex" in job.flags)
    sidecar.write_json(record, sidecar.sidecar_path(image))
    store.write(names.report, report)
    yield from (image, sidecar.sidecar_path(image), store.folder / names.report)
    if "change_maps" in job.flags and result.change_map is not None:
        write_image(result.change_map, change_map)
        yield change_map
    else:
        change_map.unlink(missing_ok=True)  # It would belong to an image that is gone.


def _sidecar(job: Job, method: str, comparison: Comparison) -> dict[str, Any]:
    """What `recon` writes, with the simulation, the scores and what BIDS asks for."""
    given = aids(method, job.case)
    inputs: dict[str, Any] = {k: path for k, path in job.files.items() if given.get(k, True)}
    if given["prior"] and "aligned" in job.flags:
        inputs["aligned"] = True
    options = {key: value for key, value in job.recipe(method).items() if key in job.options}
    if job.case.simulated:
        record = sidecar.record(comparison.result, inputs) | {"simulation": options}
    else:
        record = sidecar.record(comparison.result, inputs | options)
    if comparison.scores:
        record["scores"] = comparison.scores["result"].as_dict()
    return {**job.case.metadata, **record} if isinstance(job.case, BidsCase) else record


def _row(job: Job, method: str, trial: Trial, comparison: Comparison) -> Row:
    result, names = comparison.result, Outputs.of(job.case, job.sampling, method)
    warnings = [*job.case.warnings, *trial.warnings, *result.warnings]
    if scores := comparison.scores.get("result"):
        warnings += scores.warnings
    return job.row(
        method,
        "ok",
        **({} if scores is None else _score_columns(scores, trial.baseline_scores)),
        acceleration=round(1 / trial.scan.sampled(), 4),
        method_used=result.method,
        prior_use=result.verdict and result.verdict.use,
        dropped_repeats=tuple(result.rejected),
        seconds=round(result.seconds, 3),
        shared_seconds=round(trial.seconds, 3),
        warnings=tuple(dict.fromkeys(warnings)),
        output=str(names.image),
        report=str(names.report),
        version=__version__,
    )


def _score_columns(own: Scores, baselines: Mapping[str, Scores]) -> dict[str, Any]:
    """The scores for which `Row` has a field: the result's by name, a baseline's by prefix too."""
    beside = {**baselines, "copy of the prior": own.copy_of_prior}
    numbers = own.as_dict()
    for name, prefix in BASELINES.items():
        if scores := beside.get(name):
            numbers |= {prefix + key: value for key, value in scores.as_dict().items()}
    return {
        field.name: numbers[field.name]
        for field in fields(Row)
        if field.name in numbers and field.name != "warnings"
    }


def _failed(job: Job, method: str, error: Exception) -> Row:
    if isinstance(cause := error.__cause__, OSError) and cause.errno in FULL:
        raise InputError(f"{error} Make room, then run the same command to resume.") from cause
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return job.row(method, "failed", error=" ".join(text.split()), version=__version__)


def _lasting(error: Exception) -> bool:
    """Whether the fault lies in the files, so that trying them again is of no use."""
    cause = error.__cause__
    of_the_machine = isinstance(cause, MemoryError | RuntimeError) or getattr(cause, "errno", None)
    return isinstance(error, InputError) and not of_the_machine
