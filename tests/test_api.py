"""What programs rely on. `python -m tests.test_api > tests/api.txt` records additions."""

import inspect
from pathlib import Path

import typer

import torchrecon
from torchrecon.cli import app
from torchrecon.mri.methods import ALL_METHODS


def names(module):
    """A line for each public name, and for each argument with its position if it has one."""
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        yield path
        if inspect.ismodule(value):
            yield from names(value)
        elif inspect.isfunction(value) or (inspect.isclass(value) and own_arguments(value)):
            for position, argument in enumerate(inspect.signature(value).parameters.values()):
                place = "keyword" if argument.kind is argument.KEYWORD_ONLY else position
                needed = " required" if argument.default is argument.empty else ""
                yield f"{path}({argument.name}) {place}{needed}"


def own_arguments(cls):
    return getattr(cls.__init__, "__module__", "").startswith("torchrecon")


def surface():
    commands = typer.main.get_command(app).commands
    flags = [(name, flag) for name, c in commands.items() for p in c.params for flag in p.opts]
    return {
        *names(torchrecon),
        *(f"torchrecon {name} {flag}" for name, flag in flags if flag.startswith("-")),
        *(f"torchrecon recon --method {name}" for name in ALL_METHODS),
        *(f"torchrecon solve --method {name}" for name in torchrecon.sparse.METHODS),
    }


def test_the_public_surface_is_the_pinned_one():
    pinned = set(Path(__file__).with_name("api.txt").read_text().splitlines())
    assert not pinned - surface(), "released programs rely on these"
    assert not surface() - pinned, "add these to api.txt"


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
