"""One scan, and all that its methods have in common."""

import time
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch

from torchrecon.batch.job import Job
from torchrecon.batch.methods import aids, plan_for
from torchrecon.evaluation.comparison import Comparison
from torchrecon.evaluation.scores import Scores, Truth
from torchrecon.io.formats import read_image, read_mask, read_scan
from torchrecon.mri import pipeline
from torchrecon.mri.geometry import moved
from torchrecon.mri.image import Image
from torchrecon.mri.methods import METHODS
from torchrecon.mri.prior.guide import Guide
from torchrecon.mri.reconstruction import Reconstruction
from torchrecon.mri.repeats.gathering import gather
from torchrecon.mri.scan import Scan
from torchrecon.mri.settings import Plan, make_plan
from torchrecon.mri.simulation import simulate
from torchrecon.mri.workers import Workers


class Trial:
    """Reads, simulates, pools, prepares and registers once, and makes each baseline once.

    Attributes:
        scan: With repeats, the mean of those that agree.
        seconds: What it took to get ready for the first method.
        warnings: About the scan and its prior.
    """

    def __init__(self, job: Job, device: torch.device) -> None:
        started, workers = time.perf_counter(), Workers(device)
        self.case = job.case
        scan, self.images = _read(job)
        if "reference" in self.images:  # One that does not fit is refused before the work.
            truth = Truth(self.images["reference"], changes=self.images.get("changes"))
            truth.check(scan.grid, scan.volumes, scan.name)
        repeats = gather(scan)
        prepare = pipeline.preparation(repeats, workers)
        self.scan, self.repeats = prepare.scan, len(repeats) > 1
        self.warnings = list(self.scan.warnings)
        prior, support = self.images.get("prior"), self.images.get("support")
        self.plain = Guide(prepare, None, None, False, workers, [])
        self.guide = Guide(prepare, prior, support, "aligned" in job.flags, workers, self.warnings)
        if prior is not None:
            self.guide.keep_first_passes(range(len(self.scan)))
            self.plain.first_passes = self.guide.first_passes  # They owe nothing to the prior.
        self.results: list[tuple[Plan, bool, Reconstruction]] = []
        self.seconds = time.perf_counter() - started

    def compare(self, method: str, settings: Mapping[str, Any]) -> Comparison:
        """What `reconstruct` and `compare` would give, with any method scored beside the prior."""
        aided = any(aids(method, self.case).values())
        result = self._run(plan_for(method, settings, self.case, self.repeats), aided)
        baselines = {k: v for k, v in self.baselines.items() if v is not result.image}
        scores: dict[str, Scores] = {}
        if (truth := self.truth) is not None:
            scores = {name: self.baseline_scores[name] for name in baselines}
            scores |= truth.compare({"result": result.image})
        images = baselines | {"result": result.image}
        return Comparison(
            scan=self.scan,
            result=result,
            images=images,
            scores=scores,
            reference=truth.reference if truth else None,
            changes=truth.changes if truth else None,
        )

    @cached_property
    def baselines(self) -> dict[str, Image]:
        methods = {"zero-filled": "zero-filled"}
        if self.images.keys() & {"prior", "support"}:
            methods["no prior"] = "auto"
        plans = {
            name: make_plan(method, {}, prior=False, support=False, repeats=self.repeats)
            for name, method in methods.items()
        }
        return {name: self._run(plan, aided=False).image for name, plan in plans.items()}

    @cached_property
    def baseline_scores(self) -> dict[str, Scores]:
        return {} if self.truth is None else self.truth.compare(self.baselines)

    @cached_property
    def truth(self) -> Truth | None:
        if "reference" not in self.images:
            return None
        return Truth(self.images["reference"], self._placed_prior(), self.images.get("changes"))

    def _placed_prior(self) -> Image | None:
        """The prior as results carry it, which is the same whatever the method."""
        if "prior" not in self.images:
            return None
        for *_, result in self.results:
            if result.prior is not None:
                return result.prior
        quickest = make_plan(METHODS["zero-filled"].load(), {}, prior=True, support=False)
        return self._run(quickest, aided=True).prior

    def _run(self, plan: Plan, aided: bool) -> Reconstruction:
        plan = plan.for_sampling(self.guide.prepare.complete)
        for other, other_aided, result in self.results:
            if (other, other_aided) == (plan, aided):
                return result
        guide, warnings = (self.guide, self.warnings) if aided else (self.plain, self.scan.warnings)
        self.results.append((plan, aided, pipeline.run(plan, guide, list(warnings))))
        return self.results[-1][-1]


def _read(job: Job) -> tuple[Scan, dict[str, Image]]:
    """The scan, and the images that go with it by their role."""
    files = job.files
    if not job.case.simulated:
        extras = {role: files.get(role) for role in ("mask", "maps", "trajectory")}
        scan = read_scan(files["scan"], **extras, **job.options)  # type: ignore[arg-type]
        return scan, {r: read_image(path) for r, path in job.case.files.items() if r != "scan"}
    images = {role: read_image(path) for role, path in job.case.files.items()}
    source = images.pop("image")
    images.setdefault("reference", source)
    mask = read_mask(files["mask"]) if "mask" in files else None
    scan = simulate(source, mask=mask, **job.options)
    if (slices := job.options.get("slices")) is not None:
        images = {role: _cut(image, source, slices) for role, image in images.items()}
    return scan.replace(name=source.name), images


def _cut(image: Image, source: Image, slices: slice) -> Image:
    """Where headers cannot say which slices belong to the scan, they go by their numbers."""
    depth = image.grid.shape[0]
    if (image.grid.located and source.grid.located) or depth != source.grid.shape[0]:
        return image
    affine = moved(image.affine, (0, 0, range(depth)[slices].start))
    return Image(image.data[..., slices, :, :], affine, space=image.space, name=image.name)
