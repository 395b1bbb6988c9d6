"""`python -m torchrecon` is the `torchrecon` command."""

from torchrecon.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
