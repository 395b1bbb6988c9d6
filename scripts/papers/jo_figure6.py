"""Jo, Figure 6: how the error in noise varies between trials, by the number of measurements."""

from jo_experiments import main

if __name__ == "__main__":
    main(__doc__, 6, sweep="m", shown="deviation of the error")
