"""Pictures that set reconstructions side by side."""

import io
from collections.abc import Mapping

from torch import Tensor

from torchrecon.evaluation.orientation import View

# Errors are shown from minus to plus this share of the reference's maximum.
ERROR_RANGE = 0.2


def comparison(
    slices: Mapping[str, Tensor], reference: Tensor, view: View | None = None, title: str = ""
) -> bytes:
    """A PNG of titled slices `[H, W]` beside their reference, with each one's error beneath."""
    from matplotlib.figure import Figure

    view = view or View()
    truth = view(reference.abs().cpu().numpy())
    peak, shape = truth.max(), view.aspect * truth.shape[0] / truth.shape[1]
    figure = Figure((2.2 * (len(slices) + 1), 4.4 * shape + 0.9), dpi=90, layout="constrained")
    panels = figure.subplots(2, len(slices) + 1)
    for panel in panels.flat:
        panel.set_axis_off()
    for (top, bottom), (name, image) in zip(panels.T[1:], slices.items(), strict=True):
        shown = view(image.abs().cpu().numpy())
        top.imshow(shown, "gray", vmin=0, vmax=peak, aspect=view.aspect)
        top.set_title(name, fontsize=10)
        error = bottom.imshow((shown - truth) / peak, "RdBu_r", aspect=view.aspect)
        error.set_clim(-ERROR_RANGE, ERROR_RANGE)
    first, legend = panels[:, 0]
    first.imshow(truth, "gray", vmin=0, vmax=peak, aspect=view.aspect)
    first.set_title("fully sampled", fontsize=10)
    for side, label in zip((0.02, 0.92), view.labels or (), strict=False):
        first.text(side, 0.02, label, color="white", transform=first.transAxes)
    figure.colorbar(error, legend.inset_axes((0.3, 0.1, 0.07, 0.8)), label="error / maximum")
    if title:
        figure.suptitle(title, fontsize=11)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
