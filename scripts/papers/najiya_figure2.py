"""Najiya and Sastry (2022), Figure 2: the phantom with a growth from 3 radial lines."""

from image_cases import phantom
from image_output import figure_command

if __name__ == "__main__":
    figure_command(__doc__, phantom(3), "najiya_figure2.png")
