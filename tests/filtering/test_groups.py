"""Groups that never interact, and the block filter for those that do."""

import pickle

import numpy as np
import pytest
from scipy import stats

import sqmc
from experiments.block_bias import Ring, block_limit
from sqmc.distributions import Binomial, Independent, MvNormal, Normal, Poisson
from sqmc.inference.estimator import Estimator
from sqmc.maths import expm1

pytestmark = pytest.mark.filterwarnings("error::sqmc.ReliabilityWarning")


class Villages(sqmc.Model, starts_before=True):
    """Outbreaks. The state is all the numbers susceptible, and then all those infectious."""

    sizes: np.ndarray = sqmc.param(fixed=True)
    beta: float = sqmc.param(1.2, bounds=(0, None))
    coupling: float = 0.0
    n_substeps = 2

    def initial(self, u):
        infectious = 2 + u.draw(Poisson(np.ones(len(self.sizes))))
        return np.concatenate([self.sizes, infectious])

    def substep(self, t, j, x, u):
        susceptible, infectious = x.reshape(2, -1)
        force = self.beta * (infectious + self.coupling * infectious.sum()) / self.sizes
        infected = u.draw(Binomial(susceptible, -expm1(-force / 2)))
        recovered = u.draw(Binomial(infectious, 0.2))
        return np.concatenate([susceptible - infected, infectious + infected - recovered])

    def observation(self, t, x):
        return Poisson(0.5 * x[len(self.sizes) :] + 0.2)


VILLAGES = Villages(sizes=np.array([200.0, 300.0, 150.0]))
COUNTS = VILLAGES.simulate(12, rng=1)[1]
COUNTS[3, 1] = COUNTS[5] = np.nan


@pytest.fixture(scope="module")
def one_by_one():
    models = (Villages(sizes=size[None]) for size in VILLAGES.sizes)
    found = [sqmc.loglik(one, y[:, None], rng=1) for one, y in zip(models, COUNTS.T, strict=True)]
    return sum(one.value for one in found), np.linalg.norm([one.stderr for one in found])


def test_groups_give_the_sum_of_their_own_likelihoods(one_by_one):
    estimate = sqmc.loglik(VILLAGES, COUNTS, rng=2)
    assert "3 groups" in estimate.proposal_reason and not estimate.approximate
    assert abs(estimate.value - one_by_one[0]) < 4 * np.hypot(estimate.stderr, one_by_one[1])
    assert estimate.stderr < 2 * one_by_one[1]


def test_groups_are_joined_as_soon_as_they_interact():
    estimator = Estimator.checked(VILLAGES, COUNTS, 64, "sqmc", "auto")
    chosen = estimator.plan()
    anchor = estimator.anchor_at(chosen, reuse=True)
    assert estimator.plan(VILLAGES.replace(beta=1.25), anchor).solver == "groups"
    assert estimator.plan(VILLAGES.replace(coupling=0.01), anchor).solver != "groups"
    assert pickle.loads(pickle.dumps(chosen)).run(64, 1) == chosen.run(64, 1)


class Sites(sqmc.Model):
    """Twelve chains, of which the last is never observed. The last entry sees none of them."""

    stays: float = sqmc.param(0.9, bounds=(0, 1))

    def initial(self):
        return Binomial(np.ones(12), 0.5)

    def transition(self, t, x):
        return Binomial(1, 1 - self.stays + (2 * self.stays - 1) * x)

    def observation(self, t, x):
        return Independent(Poisson(1 + 4 * x[-2::-1]), Normal(2.0, 1.0))


def test_each_group_gets_its_own_exact_filter():
    y = Sites().simulate(20, rng=1)[1]
    exact = stats.norm.logpdf(y[:, -1], 2).sum()
    for column in y.T[:-1]:
        law = np.full(2, 0.5)
        for chances in stats.poisson.pmf(column[:, None], [1, 5]):
            exact += np.log(law @ chances)
            law = law * chances / (law @ chances) @ [[0.9, 0.1], [0.1, 0.9]]
    estimate = sqmc.loglik(Sites(), y, rng=1)
    assert estimate.value == pytest.approx(exact, abs=1e-8) and estimate.proposal == "grid"


def test_a_sampler_s_paths_come_from_every_group():
    priors = {"beta": stats.gamma(20, scale=0.06)}
    options = {"n_particles": 64, "n_chains": 1, "n_warmup": 10, "rng": 1, "n_paths": 3}
    with pytest.warns(sqmc.ReliabilityWarning):
        paths = sqmc.pmmh(VILLAGES, COUNTS, priors, n_draws=20, **options).paths.reshape(-1, 12, 6)
    assert (np.diff(paths[:, :, :3], axis=1) <= 0).all()
    assert np.nanmax(np.abs(0.5 * paths[:, :, 3:] - COUNTS) / np.sqrt(COUNTS + 1)) < 5


def test_blocks_that_cut_nothing_have_no_bias(one_by_one):
    estimate = sqmc.loglik(VILLAGES, COUNTS, blocks=[[0, 3], [4, 1], [2, 5]], rng=3)
    assert abs(estimate.value - one_by_one[0]) < 4 * np.hypot(estimate.stderr, one_by_one[1])


@pytest.mark.parametrize("method", ["sqmc", "smc"])
def test_blocks_tend_to_a_kalman_filter_that_forgets_their_covariances(method):
    model, blocks = Ring(n_places=6, coupling=0.3), [[0, 1], [2], [3, 4, 5]]
    y = model.simulate(15, rng=1)[1]
    y[4, 2] = y[7] = np.nan
    loglik, means, variances = block_limit(model, y, blocks)
    with pytest.warns(sqmc.ReliabilityWarning, match="approximate"):
        estimate = sqmc.loglik(model, y, blocks=blocks, n_particles=4096, method=method, rng=1)
    assert abs(estimate.value - loglik) < 4 * estimate.stderr
    assert abs(estimate.value - sqmc.kalman_filter(model, y).loglik) > 8 * estimate.stderr
    assert estimate.approximate and "approximate" in str(estimate) and "95%" not in str(estimate)
    with pytest.warns(sqmc.ReliabilityWarning, match="approximate"):
        found = sqmc.filter(model, y, blocks=blocks, n_particles=4096, quantiles=[0.5], rng=1)
    # At worst a mean's error is its standard deviation over the root of the effective size.
    errors = np.sqrt(variances / found.ess[:, None])
    assert (np.abs(found.mean - means) < 5 * errors).all() and found.proposal == "block"
    assert (np.abs(found.quantiles[0] - means) < 5 * 1.25 * errors).all()


class Correlated(Ring):
    def observation(self, t, x):
        return MvNormal(x, 0.5 + np.eye(self.n_places))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Ring(n_places=3), {"blocks": [[0, 1], [1, 2]]}, "component 1 is in 2"),
        (Ring(n_places=3), {"blocks": [[0], [2]]}, "component 1 is in 0"),
        (Ring(n_places=3), {"blocks": [[0, 1, 2], []]}, "one is empty"),
        (Ring(n_places=3), {"blocks": [[0, 1], ["I"]]}, "components are 0 to 2"),
        (Ring(n_places=3), {"blocks": [0, 1, 2]}, "lists of components"),
        (Ring(n_places=3), {"blocks": [[0, 1, 2]], "proposal": "twisted"}, "cannot be combined"),
        (Correlated(n_places=3), {"blocks": [[0], [1, 2]]}, "must belong to one block"),
    ],
)
def test_bad_blocks_are_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sqmc.loglik(model, np.zeros((4, 3)), **options)


def test_a_noisy_filter_of_many_places_names_blocks():
    model = Ring(n_places=20)
    with pytest.warns(sqmc.ReliabilityWarning) as caught:
        sqmc.loglik(model, model.simulate(5, rng=1)[1], proposal="bootstrap", n_particles=64, rng=1)
    assert any("blocks" in str(one.message) for one in caught)
