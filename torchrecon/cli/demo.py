"""`torchrecon demo`."""

from pathlib import Path
from typing import Annotated

import torchrecon as tr
from torchrecon.cli import console
from torchrecon.cli.options import option

LINES, NOISE, SLICES = 20, 0.005, slice(10, 14)


def demo(
    output: Annotated[
        Path, option("-o", "--output", metavar="DIR", help="Where to write (torchrecon-demo).")
    ] = Path("torchrecon-demo"),
) -> None:
    """Reconstruct a follow-up simulated from a real T1 slab, with and without the earlier scan."""
    from torchrecon.evaluation.comparison import Comparison, Truth
    from torchrecon.evaluation.figures import comparison
    from torchrecon.evaluation.orientation import View
    from torchrecon.io.files import writing
    from torchrecon.io.sample import read_sample
    from torchrecon.mri.follow_up import two_visits

    visits = two_visits(read_sample())
    scan = tr.simulate(visits.follow_up, lines=LINES, noise=NOISE, slices=SLICES)
    tr.write_scan(scan, output / "scan.h5")
    scan.name = "scan.h5"
    for name, image in vars(visits).items():
        image.name = f"{name.replace('_', '')}.nii.gz"
        tr.write_image(image, output / image.name)

    prior = visits.baseline
    with console.progress_bars() as progress:
        results = {
            "zero-filled": tr.reconstruct(scan, method="zero-filled"),
            "no prior": tr.reconstruct(scan),
            "l1-l2, with the prior": tr.reconstruct(
                scan, prior=prior, aligned=True, method="l1-l2"
            ),
            "guided, with the prior": tr.reconstruct(
                scan, prior=prior, aligned=True, progress=progress
            ),
        }
    images = {name: result.image for name, result in results.items()}
    tr.write_image(images["guided, with the prior"], output / "guided.nii.gz")

    title = (
        f"A follow-up simulated from a real T1 slab, from {scan.sampled():.0%} of its k-space. "
        "One lesion is new and one has healed."
    )
    print(title, end="\n\n")
    truth = Truth(visits.follow_up, prior, visits.changes)
    console.print_scores(truth.compare(images))
    middle = len(scan) // 2
    shown = {name: image.data[middle] for name, image in images.items()}
    shown["copy of the prior"] = prior.data[SLICES][middle]
    with writing(output / "comparison.png") as partial:
        reference = visits.follow_up.data[SLICES][middle]
        partial.write_bytes(comparison(shown, reference, View.of(scan.grid), title))

    guided = results["guided, with the prior"]
    rows = {name: images[name] for name in ("zero-filled", "no prior")} | {"result": guided.image}
    with writing(output / "report.html") as partial:
        partial.write_text(
            Comparison(scan, guided, rows, truth, truth.compare(rows)).report(), "utf-8"
        )
    console.say(f"Wrote {output}. Open {output / 'report.html'} in a browser.")
