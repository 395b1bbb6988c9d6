"""Linear maps as torch modules. Leading axes are batch axes, and autograd works through all."""

from torchrecon.operators.algebra import Identity, LinearOperator
from torchrecon.operators.density import sample_areas
from torchrecon.operators.diagonal import Diagonal
from torchrecon.operators.differences import BackwardDifference, ForwardDifference
from torchrecon.operators.fourier import Fourier, SampledFourier
from torchrecon.operators.local_cosine import LocalCosine
from torchrecon.operators.matrix import Matrix
from torchrecon.operators.nufft import NUFFT
from torchrecon.operators.polynomial_annihilation import PolynomialAnnihilation
from torchrecon.operators.sensitivities import Sensitivities
from torchrecon.operators.wavelet import Wavelet

__all__ = [
    "NUFFT",
    "BackwardDifference",
    "Diagonal",
    "ForwardDifference",
    "Fourier",
    "Identity",
    "LinearOperator",
    "LocalCosine",
    "Matrix",
    "PolynomialAnnihilation",
    "SampledFourier",
    "Sensitivities",
    "Wavelet",
    "sample_areas",
]
