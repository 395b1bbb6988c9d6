"""Najiya and Sastry (2022), Table 6: a real head from 40, 50 and 60 radial lines."""

from image_cases import head
from image_output import print_table

# As printed. 0.05518 is surely 0.5518.
PAPER = {
    "40": ["0.0392", "0.5370", "0.4626", "0.5353", "0.5230", "0.7733", "0.7733 (w = 0)"],
    "50": ["0.0538", "0.05518", "0.4873", "0.5502", "0.5402", "0.9447", "0.9447 (w = 0)"],
    "60": ["0.0666", "0.5611", "0.5027", "0.5589", "0.5480", "0.9999", "1 (w = 0.1)"],
}

if __name__ == "__main__":
    print_table([head(int(lines)) for lines in PAPER], PAPER)
