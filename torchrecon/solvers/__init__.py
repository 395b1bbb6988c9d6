"""Solvers for a batch of problems `[batch, ...]`. They compute where their input lives."""

from torchrecon.solvers.admm import admm
from torchrecon.solvers.cg import cg, least_squares
from torchrecon.solvers.convergence import Callback, DivergenceError, Record, Solution, Stop
from torchrecon.solvers.dca import dca
from torchrecon.solvers.descent import DescentStep, descent
from torchrecon.solvers.interior_point import interior_point
from torchrecon.solvers.linear_steps import (
    CGStep,
    CholeskyStep,
    FourierStep,
    LinearStep,
    RowSpaceStep,
)
from torchrecon.solvers.problem import Problem, Term

__all__ = [
    "CGStep",
    "Callback",
    "CholeskyStep",
    "DescentStep",
    "DivergenceError",
    "FourierStep",
    "LinearStep",
    "Problem",
    "Record",
    "RowSpaceStep",
    "Solution",
    "Stop",
    "Term",
    "admm",
    "cg",
    "dca",
    "descent",
    "interior_point",
    "least_squares",
]
