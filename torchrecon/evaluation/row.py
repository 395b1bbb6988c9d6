"""One line of a study's results."""

from dataclasses import dataclass

# Each baseline's columns start with this.
BASELINES = {
    "no prior": "no_prior_",
    "zero-filled": "zero_filled_",
    "copy of the prior": "copy_of_prior_",
}


@dataclass(frozen=True, kw_only=True)
class Row:
    """One case, sampling and method. The fields are the columns that docs/batch.md explains.

    `status` is `ok`, `failed`, `skipped` or `pending`. What does not apply is `None`.
    `source` and `prior` are absolute paths, and `output` and `report` lie within the output folder.
    """

    id: str
    method: str
    sampling: str
    status: str
    acceleration: float | None = None
    psnr: float | None = None
    ssim: float | None = None
    nrmse: float | None = None
    change_kept: float | None = None
    ssim_on_support: float | None = None
    ssim_off_support: float | None = None
    support_accuracy: float | None = None
    support_size: float | None = None
    copy_of_prior_psnr: float | None = None
    copy_of_prior_ssim: float | None = None
    no_prior_psnr: float | None = None
    no_prior_ssim: float | None = None
    no_prior_change_kept: float | None = None
    zero_filled_psnr: float | None = None
    zero_filled_ssim: float | None = None
    zero_filled_change_kept: float | None = None
    simulated: bool | None = None
    method_used: str | None = None
    prior_use: str | None = None
    dropped_repeats: tuple[int, ...] = ()
    seconds: float | None = None
    shared_seconds: float | None = None
    warnings: tuple[str, ...] = ()
    error: str | None = None
    source: str | None = None
    prior: str | None = None
    output: str | None = None
    report: str | None = None
    version: str | None = None
