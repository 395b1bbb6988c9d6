"""Carrying out a plan on all the slices of a scan, and gathering what they give."""

import time
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchrecon.mri.data.image import Image
from torchrecon.mri.data.reconstruction import Convergence, Reconstruction, convergence
from torchrecon.mri.data.scan import Scan
from torchrecon.mri.data.tensors import centred, smooth
from torchrecon.mri.detectability import measure, with_lesions
from torchrecon.mri.methods.guided import GuidedSolution
from torchrecon.mri.methods.plan import Plan
from torchrecon.mri.prepare import Preparation, Prepared
from torchrecon.mri.prior.change import change_map
from torchrecon.mri.prior.guide import Guide
from torchrecon.mri.prior.matching import OBJECT_FROM
from torchrecon.mri.prior.trust import Choice, choose
from torchrecon.mri.repeats.pooling import PooledPreparation
from torchrecon.mri.scheduling import chunks
from torchrecon.mri.series import sharing
from torchrecon.sparse.joint.printed import JointSolution


@dataclass(frozen=True)
class _Piece:
    """What a run of `slices` gives beside its images, each with an entry for each slice."""

    slices: range
    maps: dict[str, Tensor]
    history: list[Convergence]


def run(plan: Plan, guide: Guide, warnings: list[str], detectability: bool) -> Reconstruction:
    """Carry out a plan. Several plans can share a guide, and so its registration."""
    started = time.perf_counter()
    prepare, workers = guide.prepare, guide.workers
    scan = prepare.scan
    choice = alone = choose(plan, guide)
    shared = None
    if plan.automatic and guide.edges is None:
        choice, shared = sharing.reconsider(alone, guide)
    voxels = torch.empty(len(scan), *scan.size, dtype=torch.complex64)

    def solve(slices: range, choice: Choice = choice) -> _Piece:
        prepared, unwarped = choice.attach(guide, _read(choice.plan, guide, slices), slices)
        solution, maps = choice.plan.run(prepared), {}
        voxels[list(slices)] = prepare.restore(solution.x, slices)
        if unwarped is not None:
            maps["prior"] = guide.baseline(prepared, unwarped, slices)
        if isinstance(solution, JointSolution):
            maps["weights"] = _weight_map(solution, scan)
        if isinstance(solution, GuidedSolution):
            maps["belief"] = _belief_map(solution, scan)
        return _Piece(slices, maps, convergence(solution))

    def again(slices: range, lesions: Tensor | None, spots: Tensor | None) -> Tensor:
        prepared = _read(choice.plan, guide, slices)
        prepared = prepared if lesions is None else with_lesions(prepared, lesions)
        return choice.plan.run(choice.attach(guide, prepared, slices, spots)[0]).x

    def imaged(whole: Tensor, name: str) -> Image:
        volumes = whole.reshape(scan.volumes, -1, *scan.size)
        return Image(volumes, scan.affine, space=scan.space, name=name)

    def joined(key: str, name: str) -> Image | None:
        if key not in pieces[0].maps:
            return None
        whole = torch.empty(voxels.shape)
        for piece in pieces:
            whole[list(piece.slices)] = piece.maps.pop(key)
        return imaged(whole, name)

    runs = _runs(choice.plan, prepare)
    pieces = workers.map_chunks(solve, runs, "Reconstructing")
    if shared is not None and choice is not alone:
        strays = [range(index, index + 1) for index in sharing.strays(voxels, runs)]
        if strays:
            pieces += workers.map(partial(solve, choice=alone), strays, "Reconstructing")
        shared = sharing.mentioning(shared, {each.start // prepare.depth for each in strays})
    history = {i: h for p in pieces for i, h in zip(p.slices, p.history, strict=False)}
    image, prior = imaged(voxels, "the reconstruction"), joined("prior", guide.prior_name)
    changes = None
    if guide.placed is not None and prior is not None:
        new, old = (each.reshape(-1, *scan.grid.shape) for each in (image.magnitude, prior.data))
        maps = [change_map(x, p, guide.placed.covered) for x, p in zip(new, old, strict=True)]
        changes = imaged(torch.cat(maps), "the change map")
    together = runs if choice.plan.method.series else ()
    found = measure(again, guide, together) if detectability else None
    return Reconstruction(
        image=image,
        method=choice.plan.name,
        settings=choice.plan.settings,
        noise=prepare.noise[0] * prepare.scale[0],
        history=tuple(history[index] for index in sorted(history)),
        warnings=(*warnings, *prepare.warnings, *choice.warnings),
        device=str(workers.device),
        seconds=time.perf_counter() - started,
        simulated=scan.simulated,
        verdict=choice.verdict,
        prior=prior,
        transform=None if guide.placed is None else guide.placed.transform,
        change_map=changes,
        belief=joined("belief", "the belief in the prior"),
        detectability=found,
        series=shared,
        repeats=prepare.pool.outcome() if isinstance(prepare, PooledPreparation) else None,
        weights=joined("weights", "the weights"),
    )


def _read(plan: Plan, guide: Guide, slices: range) -> Prepared:
    """A joint method gets the repeats as well as their mean."""
    if not plan.method.joint:
        return guide(slices)
    assert isinstance(guide.prepare, PooledPreparation)
    return guide.prepare.with_repeats(guide(slices), slices[0])


def _runs(plan: Plan, prepare: Preparation) -> list[range]:
    """The slices that are solved as one batch. That of a joint method is the repeats of one."""
    if plan.method.joint:
        return [range(index, index + 1) for index in range(len(prepare.scan))]
    return sharing.runs(prepare) if plan.method.series else chunks(prepare)


def _weight_map(solution: JointSolution, scan: Scan) -> Tensor:
    """`[1, H, W]`: the first set's weights, averaged over the two directions."""
    weights = centred(solution.weights[:, 0].mean(-3), scan.size).cpu()
    return weights / weights.max().clamp_min(1)


def _belief_map(solution: GuidedSolution, scan: Scan) -> Tensor:
    """`[slice, H, W]`, fading out in the air, where there is nothing to believe."""
    shown = (smooth(solution.x.abs().sum(1), 2.0) / OBJECT_FROM * 2 - 1).clamp(0, 1)
    return centred(solution.belief.amin(1) * shown, scan.size).cpu()
