"""A result beside what it has to beat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torchrecon.errors import InputError
from torchrecon.evaluation.scores import Scores, Truth
from torchrecon.mri.chunks import Progress
from torchrecon.mri.image import Image
from torchrecon.mri.methods import NO_PRIOR
from torchrecon.mri.pipeline import reconstruct
from torchrecon.mri.reconstruction import Reconstruction
from torchrecon.mri.repeats.gathering import gather
from torchrecon.mri.scan import Scan
from torchrecon.mri.tensors import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """A result beside the images that the same scan gives without a prior.

    Attributes:
        scan: With repeats, the mean of those that agree.
        images: `zero-filled`, `no prior` and `result`. Without a prior, a result that is one of
            the other two stands only once, as `result`.
        scores: For each of those and for `copy of the prior`. Empty without a reference.
        reference, changes: What they were scored against.
    """

    scan: Scan
    result: Reconstruction
    images: Mapping[str, Image]
    scores: Mapping[str, Scores]
    reference: Image | None = None
    changes: Image | None = None

    def report(self) -> str:
        """One HTML page that needs no other file and no network."""
        from torchrecon.evaluation.report import report

        return report(self)


def compare(
    scan: Scan | Sequence[Scan],
    result: Reconstruction,
    *,
    reference: Image | Array | None = None,
    changes: Image | Array | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Reconstruct `scan` zero-filled and with no prior, and set `result` beside both.

    Args:
        reference: The fully sampled image, to score against.
        changes: Non-zero where something really changed since the prior.
    """
    if not isinstance(result, Reconstruction):
        raise InputError(f"give what `reconstruct` returned, not {type(result).__name__}.")
    if changes is not None and (reference is None or result.prior is None):
        raise InputError("--changes is for scoring beside a prior: pass --reference and --prior.")
    first, image = gather(scan)[0], result.image
    if (first.volumes, first.grid.shape) != (image.volumes, image.grid.shape):
        raise InputError(f"the result has another shape than {first.name}: give its own scan.")
    truth = None
    if reference is not None:
        truth = Truth.of(reference, prior=result.prior, changes=changes)
        Truth(truth.reference, changes=truth.changes).check(image.grid, image.volumes, first.name)

    def baseline(name: str, scans: Scan | Sequence[Scan], method: str) -> Image:
        def told(_: str, done: int, total: int) -> None:
            if progress is not None:
                progress(f"Comparing with {name}", done, total)

        return reconstruct(scans, method=method, device=result.device, progress=told).image

    pooled = first if result.repeats is None else result.repeats.mean
    images = {}
    for name, scans, method, runs in (
        ("zero-filled", pooled, "zero-filled", "zero-filled"),
        ("no prior", scan, "auto", NO_PRIOR if result.repeats is None else "vbjs"),
    ):
        if result.method != runs:
            images[name] = baseline(name, scans, method)
        elif result.prior is not None:
            images[name] = image
    images["result"] = image
    scores = {} if truth is None else truth.compare(images)
    return Comparison(
        scan=pooled,
        result=result,
        images=images,
        scores=scores,
        reference=truth.reference if truth else None,
        changes=truth.changes if truth else None,
    )
