"""Penalties on a batch of problems `[batch, ...]`: their value and their proximal step."""

from torchrecon.penalties.directional import Directional
from torchrecon.penalties.nonconvex import L1MinusL2, L1OverL2, LogSum, TransformedL1
from torchrecon.penalties.norms import L1, L21, Bounded, SquaredL2
from torchrecon.penalties.penalty import ConvexPenalty, Penalty, Shifted

__all__ = [
    "L1",
    "L21",
    "Bounded",
    "ConvexPenalty",
    "Directional",
    "L1MinusL2",
    "L1OverL2",
    "LogSum",
    "Penalty",
    "Shifted",
    "SquaredL2",
    "TransformedL1",
]
