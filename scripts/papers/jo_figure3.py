"""Jo, Figure 3: the error in noise from 128 measurements, by sparsity."""

from jo_experiments import main

if __name__ == "__main__":
    main(__doc__, 3, sweep="s", shown="mean error")
