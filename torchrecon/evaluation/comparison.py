"""A result beside what it has to beat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torchrecon.errors import InputError
from torchrecon.evaluation.scores import Scores, evaluate
from torchrecon.mri.chunks import Progress
from torchrecon.mri.image import Image, as_image
from torchrecon.mri.pipeline import reconstruct
from torchrecon.mri.reconstruction import Reconstruction
from torchrecon.mri.repeats.gathering import gather
from torchrecon.mri.scan import Scan
from torchrecon.mri.tensors import Array


@dataclass(frozen=True)
class Truth:
    """What results are scored against: `evaluate`'s arguments other than the image."""

    reference: Image
    prior: Image | None = None
    changes: Image | None = None
    region: Image | None = None

    def compare(self, images: dict[str, Image]) -> dict[str, Scores]:
        """Scores for each image, and last, where there is a prior, for a plain copy of it."""
        rows = {
            name: evaluate(
                image, self.reference, prior=self.prior, changes=self.changes, region=self.region
            )
            for name, image in images.items()
        }
        copy = next(iter(rows.values())).copy_of_prior
        return rows if copy is None else rows | {"copy of the prior": copy}


@dataclass(frozen=True, eq=False)
class Comparison:
    """A result beside the images that the same scan gives without a prior.

    Attributes:
        scan: With repeats, the mean of those that agree.
        images: `zero-filled`, `no prior` and `result`. Without a prior, a result that is one of
            the other two stands only once, as `result`.
        scores: For each of those and for `copy of the prior`. Empty without a reference.
    """

    scan: Scan
    result: Reconstruction
    images: Mapping[str, Image]
    truth: Truth | None
    scores: dict[str, Scores]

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
    if changes is not None and reference is None:
        raise InputError("the change mask is for scoring: pass --reference too.")
    truth, own = None, {}
    if reference is not None:
        marked = None if changes is None else as_image(changes, "the change mask")
        truth = Truth(as_image(reference, "the reference"), result.prior, marked)
        # First, so that a reference that does not fit is refused before the long work.
        own = truth.compare({"result": result.image})

    def baseline(name: str, method: str) -> Image:
        def told(_: str, done: int, total: int) -> None:
            if progress is not None:
                progress(f"Comparing with {name}", done, total)

        return reconstruct(scan, method=method, device=result.device, progress=told).image

    images = {}
    for name, method, chosen in (
        ("zero-filled", "zero-filled", "zero-filled"),
        ("no prior", "auto", "adaptive" if result.pool is None else "vbjs"),
    ):
        if result.method != chosen:
            images[name] = baseline(name, method)
        elif result.prior is not None:
            images[name] = result.image
    scores = {}
    if truth is not None:
        others = truth.compare(images)
        scores = {name: others[name] for name in images} | own
    shown = gather(scan)[0] if result.pool is None else result.pool.scan
    return Comparison(shown, result, images | {"result": result.image}, truth, scores)
