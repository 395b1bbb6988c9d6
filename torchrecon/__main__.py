"""`python -m torchrecon` is the `torchrecon` command."""

from torchrecon.cli import program

if __name__ == "__main__":
    raise SystemExit(program())
