"""The L-stable ESDIRK methods of Kennedy and Carpenter: ARK3(2)4L[2]SA and ARK4(3)6L[2]SA."""

from collections.abc import Sequence

import numpy as np


class Tableau:
    """A method whose first stage is the start of a step, and whose last is the end.

    Its weights are for the step times the first slope, and then the stages' values.

    Args:
        order: Its order.
        gamma: Its diagonal.
        rows: What the later stages have left of that.
        embedded: The weights of its method of one order less.

    Attributes:
        times: Those of the stages, as shares of the step.
        pasts: For each stage, the weights of what it is a backward Euler step from.
        last_slope: Those of the step times the slope at its end.
        error: Those of the estimate of its error.
    """

    def __init__(
        self, order: int, gamma: float, rows: Sequence[Sequence[float]], embedded: Sequence[float]
    ) -> None:
        self.order = order
        self.gamma = gamma
        self.times = np.array([0.0, *(sum(row) + gamma for row in rows[:-1]), 1.0])
        first_slope, *stages = np.eye(len(rows) + 2)
        slopes = [first_slope]
        pasts = [stages[0]]
        for row, stage in zip(rows, stages[1:], strict=True):
            pasts.append(stages[0] + np.dot(row, slopes))
            slopes.append((stage - pasts[-1]) / gamma)
        self.pasts = np.array(pasts)
        self.last_slope = slopes[-1]
        self.error = np.subtract([*rows[-1], gamma], embedded) @ slopes


_GAMMA = 1767732205903 / 4055673282236
TABLEAUX = {
    3: Tableau(
        3,
        _GAMMA,
        [
            [_GAMMA],
            [2746238789719 / 10658868560708, -640167445237 / 6845629431997],
            [
                1471266399579 / 7840856788654,
                -4482444167858 / 7529755066697,
                11266239266428 / 11593286722821,
            ],
        ],
        [
            2756255671327 / 12835298489170,
            -10771552573575 / 22201958757719,
            9247589265047 / 10645013368117,
            2193209047091 / 5459859503100,
        ],
    ),
    4: Tableau(
        4,
        1 / 4,
        [
            [1 / 4],
            [8611 / 62500, -1743 / 31250],
            [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
            [
                15267082809 / 155376265600,
                -71443401 / 120774400,
                730878875 / 902184768,
                2285395 / 8070912,
            ],
            [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
        ],
        [
            4586570599 / 29645900160,
            0,
            178811875 / 945068544,
            814220225 / 1159782912,
            -3700637 / 11593932,
            61727 / 225920,
        ],
    ),
}
