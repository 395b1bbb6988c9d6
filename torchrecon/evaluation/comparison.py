"""A result beside what it has to beat."""

from dataclasses import dataclass

from torchrecon.evaluation.scores import Scores, evaluate
from torchrecon.mri.image import Image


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
