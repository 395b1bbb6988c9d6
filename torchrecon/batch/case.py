"""One image or scan of a study, with what belongs to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

ROLES = ("image", "scan", "prior", "support", "reference", "changes")


@dataclass(frozen=True)
class Case:
    """Either an `image` to undersample, or a `scan` to reconstruct as it is.

    Attributes:
        id: Its name in the results, which no other case has.
        files: Absolute paths by their role, one of `ROLES`.
        problem: Why it cannot run, if that is plain without reading its files.
        warnings: What had to be assumed to find its files.
        bids: Its path within a BIDS data set.
        metadata: The BIDS fields that its results carry.
    """

    id: str
    files: Mapping[str, Path]
    problem: str | None = None
    warnings: tuple[str, ...] = ()
    bids: PurePosixPath | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)

    @property
    def simulated(self) -> bool:
        return "image" in self.files
