import numpy as np
import pytest
from scipy import integrate, stats

from jaxrel import parts
from jaxrel.active.learning import Candidates, Request, read_learning
from jaxrel.surrogates.base import Prediction
from jaxrel.surrogates.design import Design

RNG = np.random.default_rng(0)
PLACE = np.arange(400) % 4
U = 10.0 * PLACE[:, None] + RNG.standard_normal((400, 2))
Z = np.where(PLACE == 3, 9.0, RNG.uniform(-1, 1, 400))
POOL = Candidates(U, Prediction(Z, Z - 1.96, Z + 1.96, Z, Z - 1.96), np.zeros(400))


def choose(learning, key, count, pool=POOL, runs=U[:200]):
    known = Design(runs, runs, Z[: len(runs)], np.zeros((len(runs), 0)))
    points, count = read_learning(learning)._choose(key, pool, Request(count, count, known))
    return points[:count]


@pytest.mark.parametrize("z", [0.0, 0.7, -3.0])
def test_expected_feasibility_is_its_integral(z):
    density = stats.norm(z, 0.5).pdf
    truth = integrate.quad(lambda t: (1 - abs(t)) * density(t), -1, 1, points=[0])[0]
    assert parts.ExpectedFeasibility()(z, 0.5) == pytest.approx(truth)


@pytest.mark.parametrize("learning", ["u", "EFF", "margin", lambda mean, std: -np.abs(mean) / std])
def test_a_batch_takes_one_new_point_from_each_part_of_the_margin(learning, key):
    chosen = choose(learning, key, 3, runs=np.array([[0.0, 5.0], [10.0, 5.0], [20.0, 5.0]]))
    assert sorted(np.round(chosen[:, 0] / 10)) == [0, 1, 2]
    assert np.isin(choose(learning, key, 30), U[200:]).all()


@pytest.mark.parametrize("count", [1, 5])
def test_the_highest_score_is_run_next(count, key):
    chosen = choose(lambda mean, std: -mean, key, count)
    assert len(np.unique(chosen, axis=0)) == count
    assert U[200 + Z[200:].argmin()].tolist() in chosen.tolist()


def test_the_published_points_are_the_weighted_means_of_separate_clusters(key):
    weights = np.random.default_rng(1).uniform(size=400)
    centres = choose("centres", key, 3, POOL._replace(log_weights=np.log(weights)))
    weights *= stats.norm.sf(Z)
    means = [np.average(U[i::4], axis=0, weights=weights[i::4]) for i in range(3)]
    np.testing.assert_allclose(centres[centres[:, 0].argsort()], means)


@pytest.mark.parametrize("learning", [lambda mean, std: 1.0, lambda mean, std: np.nan * mean])
def test_a_score_that_ranks_nothing_is_refused(learning, key):
    with pytest.raises(ValueError, match="learning must return one score"):
        choose(learning, key, 1)
