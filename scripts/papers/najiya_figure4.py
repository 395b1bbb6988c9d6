"""Najiya and Sastry (2022), Figure 4: a real head from 60 radial lines."""

from image_cases import head
from image_output import figure_command

if __name__ == "__main__":
    figure_command(__doc__, head(60), "najiya_figure4.png")
