"""What a method is given."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchrecon.mri.encoding import Encoding
from torchrecon.solvers import LinearStep, Problem, Solution, Stop, Term, admm

# Under this noise the penalties' weights stop falling. The image would not gain from it, and the
# linear step would lose its precision in float32.
LEVEL_FLOOR = 1e-3
# Data with less noise than this is taken as exact, as from a simulation.
NOISELESS = 1e-4
# ADMM's rho over a penalty's weight: one over the size of a typical edge, 7% of bright tissue.
RHO_PER_WEIGHT = 15.0
# On noisy data, going on from this residual changes the error by under 0.02 dB.
TOLERANCE = 1e-2
NOISELESS_TOLERANCE = 2e-3


@dataclass(frozen=True)
class Prepared:
    """A few slices of a scan, scaled so that bright tissue is about 1.

    A method takes this, and returns a `Solution` whose `x` is `[slice, set, H, W]`.

    Attributes:
        encoding: The operator from images to `kspace`, `[slice, coil, ...]`. Its norm is about 1.
        noise: The standard deviation of the real and of the imaginary part of `kspace`. With
            coils it is lowered for what they add, so that λ keeps its meaning.
        prior: The earlier scan's magnitude on the same grid and scale, `[slice, set, H, W]`.
        support: True where an edge is expected, along `H` and along `W`: `[slice, 1, 2, H, W]`.
        start: A first pass without the prior, where one has been made already.
        repeats: For joint methods, which get one slice at a time: the agreeing repeats that
            `kspace` is the mean of, `[repeat, coil, ...]`. One with a gap has the mean there.
    """

    encoding: Encoding
    kspace: Tensor
    noise: float
    _: KW_ONLY
    prior: Tensor | None = None
    support: Tensor | None = None
    start: Tensor | None = None
    repeats: Tensor | None = None

    @property
    def level(self) -> float:
        """The unit of λ: the noise, with a floor."""
        return max(self.noise, LEVEL_FLOOR)

    @property
    def noiseless(self) -> bool:
        return self.noise < NOISELESS

    def zero_filled(self) -> Tensor:
        return self.encoding.zero_filled(self.kspace)

    def pose(self, terms: Sequence[Term], like: Tensor) -> tuple[Problem, LinearStep]:
        """The problem of fitting this k-space under `terms`, and its linear step."""
        problem = Problem(self.encoding, self.kspace, terms)
        return problem, self.encoding.linear_step(problem, like)

    def solve(
        self,
        terms: Sequence[Term],
        iterations: int,
        start: Tensor | Solution | None = None,
        *,
        tolerance: float | None = None,
    ) -> Solution:
        """Minimise `½ ‖A x - kspace‖² + Σ terms` by ADMM, from `start` or the zero-filled image.

        It stops at the residual `tolerance`, by default one that suits the noise.
        """
        start = self.zero_filled() if start is None else start
        if tolerance is None:
            tolerance = NOISELESS_TOLERANCE if self.noiseless else TOLERANCE
        stop = Stop(iterations, tolerance, every=3)
        like = start.x if isinstance(start, Solution) else start
        # Repeats share one encoding, and so one linear system.
        return admm(*self.pose(terms, like[: len(self.encoding.mask)]), start=start, stop=stop)
