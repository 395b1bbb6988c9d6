"""Jo, Figure 2: exact recovery of 25 non-zeros, by the number of measurements."""

from jo_experiments import main

if __name__ == "__main__":
    main(__doc__, 2, sweep="m", shown="share recovered")
