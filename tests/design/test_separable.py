import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.design.separable import HIGHEST_PRICE, Separable


@given(st.integers(0, 2**32), st.sampled_from([1, 3, 40, 200]), st.sampled_from([0, 1, 5, 100]))
def test_the_step_and_its_prices_close_the_duality_gap(seed, n, m):
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(m + 1, n)) / n
    curvatures = rng.exponential(size=(m + 1, n)) * 10 ** rng.uniform(-4, 0, (m + 1, 1)) / n
    free = rng.uniform(size=n) < 0.9
    low, high = -rng.uniform(size=n) * free, rng.uniform(size=n) * free
    room = rng.normal(0.1, 0.1, m) / n**0.5
    model = Separable(slopes, curvatures, low, high)
    step, prices = model.minimum(room)
    assert np.all((low <= step) & (step <= high))
    assert np.all((prices >= 0) & (prices <= HIGHEST_PRICE * (1 + 1e-9)))
    changes, weights = model.changes(step), np.append(1.0, prices)
    primal = changes[0] + HIGHEST_PRICE * np.maximum(changes[1:] - room, 0).sum()
    cheapest = np.clip(-(weights @ slopes) / (2 * weights @ curvatures), low, high)
    dual = weights @ model.changes(cheapest) - prices @ room
    assert primal - dual < 1e-5 * (1 + abs(primal))
