"""Carrying out a job, and keeping each result as soon as it is there."""

import errno
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

from torchrecon import __version__
from torchrecon.batch.design import aids
from torchrecon.batch.fingerprints import fingerprint
from torchrecon.batch.job import Job
from torchrecon.batch.names import Outputs
from torchrecon.batch.store import Store
from torchrecon.batch.trial import Trial
from torchrecon.devices import choose_device
from torchrecon.errors import InputError
from torchrecon.evaluation.comparison import Comparison
from torchrecon.evaluation.row import Row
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
                store.remember(job, row, inputs)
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
    names, result = Outputs.of(job.case, job.sampling, method), comparison.result
    image, change_map = store.folder / names.image, store.folder / names.change_map
    report = comparison.report()
    given = aids(method, job.case)
    record = sidecar.record(result, {k: v for k, v in job.files.items() if given.get(k, True)})
    if job.case.simulated:
        record["simulation"] = {k: v for k, v in job.recipe(method).items() if k in job.options}
    if comparison.scores:
        record["scores"] = comparison.scores["result"].as_dict()

    store.forget(job, method)
    write_image(result.image, image, complex="complex" in job.flags)
    sidecar.write_json({**job.case.metadata, **record}, sidecar.sidecar_path(image))
    store.write(names.report, report)
    yield from (image, sidecar.sidecar_path(image), store.folder / names.report)
    if "change_maps" in job.flags and result.change_map is not None:
        write_image(result.change_map, change_map)
        yield change_map
    else:
        change_map.unlink(missing_ok=True)  # It would belong to an image that is gone.


def _row(job: Job, method: str, trial: Trial, comparison: Comparison) -> Row:
    result, names = comparison.result, Outputs.of(job.case, job.sampling, method)
    warnings = [*job.case.warnings, *trial.warnings, *result.warnings]
    columns: dict[str, Any] = {}
    if own := comparison.scores.get("result"):
        warnings += own.warnings
        beside = {"": own, "copy_of_prior_": own.copy_of_prior}
        beside["no_prior_"] = trial.baseline_scores.get("no prior")
        beside["zero_filled_"] = trial.baseline_scores["zero-filled"]
        numbers = {
            prefix + key: value
            for prefix, scores in beside.items()
            for key, value in ({} if scores is None else scores.as_dict()).items()
        }
        columns = {
            field.name: numbers[field.name] for field in fields(Row) if field.name in numbers
        }
    return job.row(
        method,
        "ok",
        **columns,
        acceleration=round(1 / trial.scan.sampled(), 4),
        method_run=result.method,
        prior_use=result.verdict and result.verdict.use,
        dropped_repeats=" ".join(map(str, result.rejected)) or None,
        seconds=round(result.seconds, 3),
        shared_seconds=round(trial.seconds, 3),
        warnings=" | ".join(dict.fromkeys(warnings)) or None,
        output=str(names.image),
        report=str(names.report),
        version=__version__,
    )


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
