"""What the coupled example's solver computes, in NumPy."""

import numpy as np


def plate_after(steps):
    """Indexed [x, y]. Only the lower half of the left edge is hot, so no mix-up of axes passes."""
    plate = np.zeros((120, 60))
    plate[0, :30] = 100
    for _ in range(steps):
        plate[1:-1, 1:-1] = (plate[:-2, 1:-1] + plate[2:, 1:-1]
                             + plate[1:-1, :-2] + plate[1:-1, 2:]) / 4
    return plate
