"""Running torchrecon and BART on one patient's scan."""

import argparse
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import follow_up_peers as peers
import harness
from patients import Patient

import torchrecon as tr


@dataclass(frozen=True)
class Ours:
    """A way to run torchrecon. `prior` is a file in the patient's folder."""

    label: str
    method: str
    prior: str | None = None
    aligned: bool = False


OURS = {
    "zero-filled": Ours("zero-filled", "zero-filled"),
    "tv": Ours("tv", "tv"),
    "wavelet": Ours("wavelet", "wavelet"),
    "auto": Ours("auto, no prior", "auto"),
    "l1-l2": Ours("l1-l2, aligned prior", "l1-l2", "baseline_aligned.nii.gz", aligned=True),
    "guided": Ours("guided, aligned prior", "guided", "baseline_aligned.nii.gz", aligned=True),
    "as-scanned": Ours("auto (guided), baseline as scanned", "auto", "baseline.nii.gz"),
}
TV, AUTO, AS_SCANNED = OURS["tv"], OURS["auto"], OURS["as-scanned"]


class Trial:
    """A patient's scan, saved for each program. Whatever has run once is not run again to score."""

    def __init__(
        self, patient: Patient, scan: tr.Scan, root: Path, arguments: argparse.Namespace
    ) -> None:
        self.patient, self.scan, self.arguments = patient, scan, arguments
        self.folder = Path(tempfile.mkdtemp(dir=root))
        tr.write_scan(scan, self.folder / "scan.h5")
        self.bart = peers.Bart(scan, patient.peak, self.folder)
        self.images: dict[str, tr.Image] = {}

    @cached_property
    def bart_settings(self) -> tuple[peers.Pics, peers.Pics]:
        """Its best, and its quickest of equal quality."""
        known = peers.BART_BEST, peers.BART_QUICKEST
        return self.bart.search(self.psnr) if self.arguments.search else known

    def psnr(self, image: tr.Image) -> float:
        return tr.evaluate(image.data, self.patient.reference).psnr

    def command(self, ours: Ours) -> harness.Cost:
        """Reconstruct by a whole command."""
        output = self.folder / "out.nii.gz"
        words = ["--method", ours.method, "--device", self.arguments.device, "-o", output]
        if ours.prior:
            words += ["--prior", self.patient.folder / ours.prior]
            words += ["--aligned"] * ours.aligned
        cost = harness.run(*harness.TORCHRECON, "recon", self.folder / "scan.h5", *words)
        self.images[ours.label] = tr.read_image(output)
        return cost

    def call(self, ours: Ours) -> None:
        """The same, in this process."""
        self.images[ours.label] = tr.reconstruct(
            self.scan,
            method=ours.method,
            prior=tr.read_image(self.patient.folder / ours.prior) if ours.prior else None,
            aligned=ours.aligned,
            device=self.arguments.device,
        ).image

    def image(self, ours: Ours) -> tr.Image:
        if ours.label not in self.images:
            harness.say(ours.label)
            self.call(ours)
        return self.images[ours.label]
