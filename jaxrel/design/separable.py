"""A convex, separable quadratic programme over a box, by a primal-dual interior-point method.

Each Newton step solves one system as large as the fewer of the variables and the constraints. A
first-order ascent of the dual crawls where hundreds of constraints are active and nearly linear.
"""

from typing import NamedTuple

import numpy as np

HIGHEST_PRICE = 1e4
"""What breaking a constraint costs. If every function varies by about 1, no sound price is near."""
# The duality gap and the residuals at which to stop; about 30 steps reach it.
_PRECISION, _MOST_STEPS = 1e-11, 200
_TO_BOUNDARY = 0.99


class Separable(NamedTuple):
    """Functions ``slopes @ s + curvatures @ s²``: a cost, then constraints."""

    slopes: np.ndarray
    curvatures: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def changes(self, step: np.ndarray) -> np.ndarray:
        return self.slopes @ step + self.curvatures @ step**2

    def minimum(self, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cheapest step that raises each constraint by at most its room, and the prices."""
        n, m, width = len(self.low), len(room), self.high - self.low
        cuts = np.cumsum([n, n, m])
        # In pairs whose products go to zero: the shares of the width below and above the step,
        # each constraint's slack, and its excess; and the price of each.
        gaps = np.concatenate([np.full(2 * n, 0.5), 1 + abs(room), np.ones(m)])
        prices = np.concatenate([np.full(2 * n, 1 / n), np.ones(m), np.full(m, HIGHEST_PRICE - 1)])
        length = 0.0
        for _ in range(_MOST_STEPS):
            below, _, slack, excess = np.split(gaps, cuts)
            step, weights = self.low + width * below, np.append(1.0, prices[2 * n : 2 * n + m])
            over = self.changes(step)[1:] - room
            error = max(gaps @ prices, abs(over + slack - excess).max(initial=0))
            if error < _PRECISION * (1 + HIGHEST_PRICE * excess.sum()):
                break
            # After a short move the next aims at the central path, where moves are long.
            target = max(0.1, (1 - length) ** 2) * (gaps @ prices) / len(gaps)
            slopes = (self.slopes + 2 * self.curvatures * step) * width
            pulls, springs = np.split(target / gaps, cuts), np.split(prices / gaps, cuts)
            move, rise = _solve(
                2 * (weights @ self.curvatures) * width**2 + springs[0] + springs[1],
                slopes[1:],
                1 / springs[2] + 1 / springs[3],
                weights @ slopes - pulls[0] + pulls[1],
                over + pulls[2] / springs[2] - pulls[3] / springs[3],
            )
            by_gap, by_price = np.append(move, -move), np.append(rise, -rise)
            lack = target - gaps * prices
            by_gap, by_price = (
                np.append(by_gap, (lack[2 * n :] - gaps[2 * n :] * by_price) / prices[2 * n :]),
                np.append((lack[: 2 * n] - prices[: 2 * n] * by_gap) / gaps[: 2 * n], by_price),
            )
            steepest = -min((by_gap / gaps).min(), (by_price / prices).min())
            length = 1 / max(1, steepest / _TO_BOUNDARY)
            gaps, prices = gaps + length * by_gap, prices + length * by_price
        # A variable that is held by a bound is put on it.
        at_low, at_high = np.split(gaps[: 2 * n] < _PRECISION**0.5 * prices[: 2 * n], 2)
        return np.select([at_low, at_high], [self.low, self.high], step), weights[1:]


def _solve(
    bends: np.ndarray, jacobian: np.ndarray, give: np.ndarray, pull: np.ndarray, over: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """s and λ for which bends·s + Jᵀλ = −pull and J s − give·λ = −over."""
    if len(over) > len(pull):
        rise, move = _solve(give, -jacobian.T, bends, -over, -pull)
        return move, rise
    system = (jacobian / bends) @ jacobian.T
    # Constraints that repeat one another would make it singular.
    system[np.diag_indices_from(system)] = system.diagonal() * (1 + 1e-14) + give
    rise = np.linalg.solve(system, over - jacobian @ (pull / bends))
    return -(pull + rise @ jacobian) / bends, rise
