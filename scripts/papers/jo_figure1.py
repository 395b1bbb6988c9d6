"""Jo, Figure 1: exact recovery from 128 measurements, by sparsity."""

from jo_experiments import main

if __name__ == "__main__":
    main(__doc__, 1, sweep="s", shown="share recovered")
