"""From a scan to an image: check, prepare, choose, solve."""

import time
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrecon.devices import choose_device
from torchrecon.errors import InputError
from torchrecon.mri.chunks import Progress, chunks
from torchrecon.mri.image import Image, as_image
from torchrecon.mri.preparation import Preparation
from torchrecon.mri.prior.change import change_map
from torchrecon.mri.prior.choice import choose
from torchrecon.mri.prior.guide import Guide
from torchrecon.mri.reconstruction import Convergence, Reconstruction
from torchrecon.mri.scan import Scan
from torchrecon.mri.settings import MethodFunction, Plan, make_plan
from torchrecon.mri.tensors import Array
from torchrecon.mri.workers import Workers


def reconstruct(
    scan: Scan,
    *,
    prior: Image | Array | None = None,
    support: Image | Array | None = None,
    aligned: bool = False,
    method: str | MethodFunction = "auto",
    lam: float | None = None,
    weight: float | str | None = None,
    nu: float | None = None,
    form: str | None = None,
    trust: float | str | None = None,
    iterations: int | None = None,
    device: str | torch.device = "auto",
    progress: Progress | None = None,
) -> Reconstruction:
    """Reconstruct a scan. A setting left at `None` takes the method's default.

    Args:
        prior: The patient's earlier scan, as it came. It is registered unless `aligned`.
        support: On the output's grid, non-zero where edges are expected.
        method: A name from docs/methods.md, or a function from `Prepared` to a `Solution`.
        lam: The penalty's weight, in units of the noise.
        weight, nu, form: For `l1-l2`: the cost of an edge on the support, the share of the l2
            norm, and whether that norm is `per-pixel` or as `printed`.
        trust: For `guided`: how far to follow the prior's values, from 0 to 1. It and `weight`
            are `auto` by default: chosen from held-out k-space, with no prior as a fallback.
        iterations: The most that the solver may take.
        progress: Called with a stage's name, its pieces done, and its pieces in all.
    """
    started = time.perf_counter()
    given = dict(lam=lam, weight=weight, nu=nu, form=form, trust=trust, iterations=iterations)  # noqa: C408
    plan = make_plan(method, given, prior=prior is not None, support=support is not None)
    if aligned and prior is None:
        raise InputError("--aligned describes a prior: pass --prior too.")
    prior = None if prior is None else as_image(prior, "the prior")
    support = None if support is None else as_image(support, "the support")
    workers = Workers(choose_device(device), progress)
    warnings = list(scan.warnings)
    guide = Guide(Preparation(scan, workers.device), prior, support, aligned, workers, warnings)
    result = run(plan, guide, warnings)
    return replace(result, seconds=time.perf_counter() - started)


@dataclass(frozen=True)
class _Piece:
    image: Tensor
    prior: Tensor | None
    history: list[Convergence]


def run(plan: Plan, guide: Guide, warnings: list[str]) -> Reconstruction:
    """Carry out a plan. Several plans can share a guide, and so its registration."""
    started = time.perf_counter()
    prepare, workers = guide.prepare, guide.workers
    scan = prepare.scan
    choice = choose(plan, guide)

    def solve(slices: range) -> _Piece:
        prepared = guide.attach(guide(slices), slices, choice.same_contrast)
        solution = choice.plan.run(prepared)
        prior = None if prepared.prior is None else prepare.restore(prepared.prior, slices).abs()
        return _Piece(prepare.restore(solution.x, slices), prior, Convergence.of_each(solution))

    def gather(parts: list[Tensor], name: str) -> Image:
        voxels = torch.cat(parts).unflatten(0, (scan.volumes, -1))
        return Image(voxels, scan.affine, space=scan.space, name=name)

    pieces = workers.map(solve, chunks(scan, workers.device), "Reconstructing")
    image = gather([piece.image for piece in pieces], "the reconstruction")
    prior = changes = None
    if guide.placed is not None:
        prior = gather([p.prior for p in pieces if p.prior is not None], guide.prior_name)
        new, old = (each.reshape(-1, *scan.grid.shape) for each in (image.magnitude, prior.data))
        maps = [change_map(x, p, guide.placed.covered) for x, p in zip(new, old, strict=True)]
        changes = gather(maps, "the change map")
    return Reconstruction(
        image=image,
        method=choice.plan.name,
        settings=choice.plan.settings,
        noise=prepare.noise[0] * prepare.scale[0],
        history=tuple(each for piece in pieces for each in piece.history),
        warnings=(*warnings, *prepare.warnings, *choice.warnings),
        device=str(workers.device),
        seconds=time.perf_counter() - started,
        simulated=scan.simulated,
        verdict=choice.verdict,
        prior=prior,
        transform=None if guide.placed is None else guide.placed.transform,
        change_map=changes,
    )
