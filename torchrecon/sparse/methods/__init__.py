"""The table of methods.

A method is a function from a `System` to a `Solution`. Its keyword arguments are its settings,
and those without a default are required. The table names functions without importing them, so
that the command line can list it without waiting for torch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Method:
    """A `function` in a `module` of this package."""

    module: str
    function: str
    summary: str

    def load(self) -> Callable[..., Any]:
        return getattr(import_module(f"{__name__}.{self.module}"), self.function)


METHODS = {
    "l1-l2": Method("penalised", "l1_l2", "weighted l1 - nu l2"),
}
