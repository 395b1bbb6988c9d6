"""Jo, Figure 4: how the error in noise varies between trials, by sparsity."""

from jo_experiments import main

if __name__ == "__main__":
    main(__doc__, 4, sweep="s", shown="deviation of the error")
