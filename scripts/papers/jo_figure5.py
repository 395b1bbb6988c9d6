"""Jo, Figure 5: the error in noise at 25 non-zeros, by the number of measurements."""

from jo_experiments import main

if __name__ == "__main__":
    main(__doc__, 5, sweep="m", shown="mean error")
