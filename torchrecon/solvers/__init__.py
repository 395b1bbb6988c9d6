"""Solvers for a batch of problems `[batch, ...]`. They compute where their input lives."""

from torchrecon.solvers.admm import admm
from torchrecon.solvers.cg import cg
from torchrecon.solvers.convergence import Callback, DivergenceError, Record, Solution, Stop
from torchrecon.solvers.dca import dca
from torchrecon.solvers.fourier_step import FourierStep
from torchrecon.solvers.linear_steps import CGStep, CholeskyStep, LinearStep
from torchrecon.solvers.problem import Problem, Term

__all__ = [
    "CGStep",
    "Callback",
    "CholeskyStep",
    "DivergenceError",
    "FourierStep",
    "LinearStep",
    "Problem",
    "Record",
    "Solution",
    "Stop",
    "Term",
    "admm",
    "cg",
    "dca",
]
