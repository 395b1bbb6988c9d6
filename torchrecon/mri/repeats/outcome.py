"""What became of a scan's repeats."""

from dataclasses import dataclass

from torch import Tensor

from torchrecon.mri.scan import Scan


@dataclass(frozen=True, kw_only=True)
class Dropped:
    """The `slices` that a repeat was left out of, and the commonest `reason`."""

    slices: tuple[int, ...]
    reason: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Repeats:
    """How well repeats agreed. They are counted from 0, in the order given.

    Attributes:
        names: Of the scan that each came from.
        dropped: By its number, each that was left out of any slice.
        distances: `[J, J]`, the largest over slices. 1 is noise alone, and NaN means that a pair
            shares no samples.
        mean: Of those that agree, at the global phase of each slice's first.
    """

    names: tuple[str, ...]
    dropped: dict[int, Dropped]
    distances: Tensor
    mean: Scan

    def summary(self) -> list[str]:
        """A sentence for each dropped repeat, or one to say that all agree."""
        lines = [
            f"Repeat {j} ({self.names[j]}) was dropped in {len(each.slices)} of "
            f"{len(self.mean)} slices: {each.reason}."
            for j, each in self.dropped.items()
        ]
        return lines or [f"All {len(self.names)} repeats were used."]
