"""All the scores of one image."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor

from torchrecon.errors import InputError
from torchrecon.evaluation import metrics
from torchrecon.mri.image import Image, as_image
from torchrecon.mri.prior.support import edge_support, edge_threshold
from torchrecon.mri.tensors import Array

# Without a change mask, a voxel has changed if it moved by this share of the peak.
CHANGED_BY = 0.1
# The title and number format of the scores that every table shows.
SCORE_COLUMNS = {
    "psnr": ("PSNR (dB)", ".2f"),
    "ssim": ("SSIM", ".4f"),
    "nrmse": ("NRMSE", ".4f"),
    "change_kept": ("change kept", ".3f"),
}


@dataclass(frozen=True)
class Scores:
    """An image against its reference. What needs a prior is `None` without one.

    Attributes:
        change_kept: 0 if the image shows none of what changed since the prior, 1 if all.
        ssim_on_support, ssim_off_support: SSIM at the prior's edges, and everywhere else.
        support_accuracy: The share of the prior's edges that the reference has too (α).
        support_size: The number of the prior's edges over that of the reference's (ρ).
        copy_of_prior: What the prior itself scores, scaled to the reference.
    """

    psnr: float
    ssim: float
    nrmse: float
    change_kept: float | None = None
    ssim_on_support: float | None = None
    ssim_off_support: float | None = None
    support_accuracy: float | None = None
    support_size: float | None = None
    copy_of_prior: Scores | None = None
    warnings: tuple[str, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """The scores that apply, ready for JSON: `None` stands for infinite or undefined."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        numbers = {key: value for key, value in values.items() if isinstance(value, float)}
        scores: dict[str, Any] = {k: v if math.isfinite(v) else None for k, v in numbers.items()}
        if self.copy_of_prior is not None:
            scores["copy_of_prior"] = self.copy_of_prior.as_dict()
        return scores


def evaluate(
    image: Image | Array,
    reference: Image | Array,
    *,
    prior: Image | Array | None = None,
    changes: Image | Array | None = None,
    region: Image | Array | None = None,
) -> Scores:
    """Score magnitudes over the whole volume, with the reference's maximum as the peak.

    Args:
        prior: The earlier scan, aligned with the image.
        changes: Non-zero where something really changed since the prior. The default is where
            reference and prior differ by a tenth of the peak.
        region: Non-zero where to score.
    """
    image, reference = as_image(image, "the image"), as_image(reference, "the reference")
    if changes is not None and prior is None:
        raise InputError("--changes marks what changed since a prior: pass --prior too.")
    if min(image.grid.shape[1:]) < metrics.WINDOW:
        raise InputError(f"{image.name} has slices of {image.grid.shape[1:]}; SSIM needs 7×7.")
    if reference.volumes != image.volumes:
        raise InputError(f"{reference.name} has {reference.volumes} volumes, not {image.volumes}.")
    warnings: list[str] = []
    shown = image.magnitude

    def beside(other: Image | Array, name: str) -> Tensor:
        other = as_image(other, name)
        if other.volumes not in (1, image.volumes):
            raise InputError(f"{other.name} has {other.volumes} volumes, not {image.volumes}.")
        return other.on(image.grid, warnings).abs().to(shown.device).expand_as(shown)

    truth = beside(reference, "the reference")
    if not truth.any():
        raise InputError(f"{reference.name} is all zero, so there is nothing to compare with.")
    inside = None if region is None else beside(region, "the region") != 0
    if region is not None and inside is not None and not inside.any():
        raise InputError(f"{as_image(region, 'the region').name} is all zero: it marks no voxel.")
    if prior is None:
        return replace(_score(shown, truth, inside), warnings=tuple(warnings))

    earlier = metrics.scaled_to(beside(prior, "the prior"), truth)
    if changes is None:
        changed = (truth - earlier).abs() > CHANGED_BY * truth.max()
    else:
        changed = beside(changes, "the change mask") != 0
    threshold = edge_threshold(earlier)
    expected, found = (edge_support(x, threshold).any(-3) for x in (earlier, truth))
    if inside is not None:
        changed, expected, found = changed & inside, expected & inside, found & inside
    if not changed.any():
        warnings.append("no voxel changed since the prior, so change kept is undefined.")
    past = _Past(earlier, changed, expected)
    return replace(
        _score(shown, truth, inside, past),
        support_accuracy=float((expected & found).sum() / expected.sum()),
        support_size=float(expected.sum() / found.sum()),
        copy_of_prior=_score(earlier, truth, inside, past),
        warnings=tuple(warnings),
    )


@dataclass(frozen=True)
class _Past:
    prior: Tensor
    changed: Tensor
    support: Tensor


def _score(
    shown: Tensor, truth: Tensor, inside: Tensor | None, past: _Past | None = None
) -> Scores:
    similarity = metrics.ssim_map(shown, truth)
    scores = Scores(
        psnr=float(metrics.psnr(shown, truth, inside)),
        ssim=float(metrics.mean_ssim(similarity, inside)),
        nrmse=float(metrics.nrmse(shown, truth, inside)),
    )
    if past is None:
        return scores
    elsewhere = ~past.support if inside is None else ~past.support & inside
    return replace(
        scores,
        change_kept=float(metrics.change_kept(shown, truth, past.prior, past.changed)),
        ssim_on_support=float(metrics.mean_ssim(similarity, past.support)),
        ssim_off_support=float(metrics.mean_ssim(similarity, elsewhere)),
    )
