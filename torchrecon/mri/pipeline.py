"""From a scan to an image: check, prepare, solve."""

import time
from dataclasses import replace

import torch
from torch import Tensor

from torchrecon.devices import choose_device
from torchrecon.errors import InputError
from torchrecon.mri.chunks import Progress, chunks, work_through
from torchrecon.mri.image import Image, as_image
from torchrecon.mri.preparation import Preparation
from torchrecon.mri.prior.support import edge_support
from torchrecon.mri.reconstruction import Convergence, Reconstruction
from torchrecon.mri.scan import Scan
from torchrecon.mri.settings import MethodFunction, make_plan
from torchrecon.mri.tensors import Array, centred


def reconstruct(
    scan: Scan,
    *,
    prior: Image | Array | None = None,
    support: Image | Array | None = None,
    aligned: bool = False,
    method: str | MethodFunction = "auto",
    lam: float | None = None,
    weight: float | None = None,
    nu: float | None = None,
    form: str | None = None,
    trust: float | None = None,
    iterations: int | None = None,
    device: str | torch.device = "auto",
    progress: Progress | None = None,
) -> Reconstruction:
    """Reconstruct a scan. A setting left at `None` takes the method's default."""
    started = time.perf_counter()
    given = {"lam": lam, "weight": weight, "nu": nu, "form": form, "trust": trust}
    given = {k: v for k, v in (given | {"iterations": iterations}).items() if v is not None}
    plan = make_plan(method, given, prior=prior is not None, support=support is not None)
    if aligned and prior is None:
        raise InputError("--aligned describes a prior: pass --prior too.")
    device = choose_device(device)
    warnings = list(scan.warnings)
    earlier = edges = None
    if prior is not None:
        earlier = as_image(prior, "the prior").on(scan.grid, warnings).abs()
        earlier = earlier / earlier.max()
        edges = edge_support(earlier)
    if support is not None:
        edges = (as_image(support, "the support").on(scan.grid, warnings) != 0)[:, None]
    prepare = Preparation(scan, device)

    def solve(slices: range) -> tuple[Tensor, list[Convergence]]:
        def part(volume: Tensor | None) -> Tensor | None:
            if volume is None:
                return None
            within = [i % len(volume) for i in slices]
            return centred(volume[within], prepare.shape)[:, None].to(device)

        prepared = replace(prepare(slices), prior=part(earlier), support=part(edges))
        solution = plan.method.load()(prepared, **plan.settings)
        return prepare.restore(solution.x, slices), Convergence.of_each(solution)

    solved = work_through(solve, chunks(scan, device), device, "Reconstructing", progress)
    voxels = torch.cat([image for image, _ in solved]).unflatten(0, (scan.volumes, -1))
    return Reconstruction(
        image=Image(voxels, scan.affine, space=scan.space, name="the reconstruction"),
        method=plan.name,
        settings=plan.settings,
        noise=prepare.noise[0] * prepare.scale[0],
        history=tuple(each for _, history in solved for each in history),
        warnings=(*warnings, *prepare.warnings),
        device=str(device),
        seconds=time.perf_counter() - started,
        simulated=scan.simulated,
    )
