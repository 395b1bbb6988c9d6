"""What `reconstruct` returns."""

from collections.abc import Mapping
from dataclasses import dataclass

from torchrecon.mri.image import Image
from torchrecon.solvers import Solution


@dataclass(frozen=True)
class Convergence:
    """How the solver fared on one slice: its relative residual after each of `iterations`."""

    iterations: tuple[int, ...]
    residuals: tuple[float, ...]
    converged: bool

    @classmethod
    def of_each(cls, solution: Solution) -> list["Convergence"]:
        """One for each slice of a solution, each up to where that slice stopped."""
        rows = [(record.iteration, record.residual.tolist()) for record in solution.history]
        ends = zip(solution.iterations.tolist(), solution.converged.tolist(), strict=True)
        return [
            cls(
                tuple(iteration for iteration, _ in rows if iteration <= last),
                tuple(residuals[i] for iteration, residuals in rows if iteration <= last),
                converged,
            )
            for i, (last, converged) in enumerate(ends)
        ]


@dataclass(frozen=True)
class Reconstruction:
    """An image, and how it came about.

    Attributes:
        image: Complex, in the scan's units, on the CPU.
        method: The method that ran, never `auto`.
        settings: All its settings as chosen, under the names that `reconstruct` takes.
        noise: The estimated standard deviation of a sample's real part, in the scan's units.
        history: One entry for each slice.
        simulated: Whether the k-space was computed from an image.
    """

    image: Image
    method: str
    settings: Mapping[str, float | int | str]
    noise: float
    history: tuple[Convergence, ...]
    warnings: tuple[str, ...]
    device: str
    seconds: float
    simulated: bool
