"""`torchrecon recon`."""

from pathlib import Path
from typing import Annotated

import typer

import torchrecon as tr
from torchrecon.cli import console, options
from torchrecon.cli.options import option


def recon(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="K-space.")],
    output: Annotated[
        Path, option("-o", "--output", metavar="OUT", help=".nii.gz, .nii, .npy, .cfl or .png.")
    ],
    prior: Annotated[
        Path | None, option(metavar="IMAGE", help="The patient's earlier scan.")
    ] = None,
    support: Annotated[
        Path | None, option(metavar="MASK", help="An image, non-zero where edges are expected.")
    ] = None,
    aligned: options.Aligned = False,
    method: options.Method = "auto",
    lam: options.Lambda = None,
    weight: options.Weight = None,
    nu: options.Nu = None,
    form: options.Form = None,
    trust: options.Trust = None,
    iterations: options.Iterations = None,
    mask: options.Mask = None,
    size: Annotated[
        tuple[int, int] | None, option(metavar="H W", help="The size of the output's slices.")
    ] = None,
    axes: options.Axes = None,
    complex: options.Complex = False,
    device: options.Device = "auto",
) -> None:
    """Reconstruct a scan, with an earlier one if there is one."""
    from torchrecon.io import formats, sidecar

    inputs = {"scan": scan, "prior": prior, "support": support, "mask": mask}
    formats.image_writer(output, complex=complex)
    formats.check_outputs([output, sidecar.sidecar_path(output)], inputs.values())
    with console.progress_bars() as progress:
        result = tr.reconstruct(
            tr.read_scan(scan, mask=mask, size=size, axes=axes),
            prior=None if prior is None else tr.read_image(prior),
            support=None if support is None else tr.read_image(support),
            aligned=aligned,
            method=method,
            lam=lam,
            weight=weight,
            nu=nu,
            form=form,
            trust=trust,
            iterations=iterations,
            device=device,
            progress=progress,
        )
    console.warn(result.warnings)
    tr.write_image(result.image, output, complex=complex)
    sidecar.write_json(sidecar.record(result, inputs), sidecar.sidecar_path(output))
    console.say(f"Wrote {output}: {result.method}, {result.seconds:.1f} s on {result.device}.")
