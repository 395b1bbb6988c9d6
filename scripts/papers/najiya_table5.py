"""Najiya and Sastry (2022), Table 5: piecewise constant images from 3 radial lines.

We lack their abdomen phantom. In its place stand two images that are not piecewise constant.
"""

from image_cases import head, phantom
from image_output import print_table

PAPER = {
    "phantom": ["0.5261", "0.5883", "0.0118", "0.1169", "0.5487", "0.9995", "0.9998 (w = 0.1)"]
}

if __name__ == "__main__":
    print_table([phantom(3), phantom(3, anti_aliased=True), head(3)], PAPER)
