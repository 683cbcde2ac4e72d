import functools
import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import sqmc
from sqmc.distributions import Normal
from tests.cases import (
    SIGMAS,
    Autoregression,
    Bounded,
    Driven,
    Guided,
    Simulated,
    Volatility,
    linear_gaussian,
    with_gaps,
)

PUSH = np.sin(np.arange(40.0))


class Lagged(Driven):
    def transition(self, t, x):
        return Normal(0.5 * x + self.push[t] - self.push[max(t - 3, 0)], self.sigma)


@pytest.mark.parametrize("method", ["sqmc", "smc"])
@pytest.mark.parametrize(
    "model", [Volatility(), linear_gaussian(3), Guided(), Simulated(), Lagged(push=PUSH)]
)
def test_it_equals_the_batch_filter_even_when_pickled_at_every_step(model, method):
    y, options = with_gaps(model.simulate(40, rng=1)[1].reshape(40, -1)), {"method": method}
    batch = sqmc.filter(model, y, n_particles=500, rng=2, **options)
    online = sqmc.OnlineFilter(model, n_particles=500, rng=2, **options)
    for time, row in enumerate(y):
        online = pickle.loads(pickle.dumps(online))
        step = online.update(row)
        assert (step.time, step.increment, step.ess) == (
            time,
            batch.increments[time],
            batch.ess[time],
        )
        np.testing.assert_array_equal([step.mean, step.var], [batch.mean[time], batch.var[time]])
    assert online.loglik == step.loglik == pytest.approx(batch.loglik, rel=1e-14)
    np.testing.assert_allclose(online.weights @ online.particles, step.mean)


def test_covariate_rows_can_arrive_with_the_observations():
    y = Lagged(push=PUSH).simulate(40, rng=1)[1]
    online = sqmc.OnlineFilter(Lagged(push=np.empty(0)), rng=2)
    steps = [online.update(value, push=push) for value, push in zip(y, PUSH, strict=True)]
    batch = sqmc.filter(Lagged(push=PUSH), y, rng=2)
    assert [step.increment for step in steps] == batch.increments.tolist()


def test_a_refused_update_loses_nothing():
    online, twin = (sqmc.OnlineFilter(Driven(push=[0.0]), rng=2) for _ in range(2))
    assert online.update(0.3).loglik == twin.update(0.3).loglik
    for y, rows, message in [
        (np.inf, {"push": 0}, "infinite at step 1"),
        ([1, 2], {"push": 0}, r"shape \(2,\)"),
        ("high", {"push": 0}, "real numbers"),
        (0.1, {}, r"update\(y, push=row\)"),
        (0.1, {"pull": 0}, "no covariate 'pull'"),
        (0.1, {"push": [1, 2]}, "must have shape"),
        (0.1, {"push": np.nan}, "At step 1, .* NaN"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            online.update(y, **rows)
    np.testing.assert_array_equal(online.weights, twin.weights)
    assert online.update(0.1, push=1).loglik == twin.update(0.1, push=1).loglik


def test_rows_are_never_silently_ignored_or_rounded():
    class Precomputed(Driven):
        @functools.cached_property
        def doubled(self):
            return 2 * self.push

        def transition(self, t, x):
            return Normal(x + self.doubled[t], 1.0)

    with pytest.raises(ValueError, match="from a whole covariate"):
        sqmc.OnlineFilter(Precomputed(push=PUSH))
    with pytest.raises(ValueError, match="holds integers"):
        sqmc.OnlineFilter(Driven(push=[1, 2])).update(0.0, push=0.5)


@pytest.mark.filterwarnings("ignore::sqmc.SlowModelWarning")
def test_a_covariate_that_is_still_arriving_has_no_length():
    class Trend(Driven):
        def observation(self, t, x):
            return Normal(x + t / len(self.push), 1.0)

    assert sqmc.check_model(Trend(push=PUSH)).path == "compiled"
    with pytest.raises(ValueError, match="takes a covariate's length"):
        sqmc.OnlineFilter(Trend(push=PUSH)).update(0.0)


def test_an_integer_covariate_can_index_and_na_is_missing():
    class Seasonal(Driven):
        effects: np.ndarray = (0.5, -0.5)

        def transition(self, t, x):
            return Normal(x + self.effects[self.push[t]], 1.0)

    model = Seasonal(push=[0, 1, 0])
    online = sqmc.OnlineFilter(model, rng=1)
    found = [online.update(y).increment for y in (0.1, pd.NA, 0.3)]
    assert found == sqmc.filter(model, [0.1, np.nan, 0.3], rng=1).increments.tolist()


def test_an_impossible_step_is_named():
    online = sqmc.OnlineFilter(Bounded(), rng=1)
    online.update(0.0)
    with pytest.warns(sqmc.ReliabilityWarning, match="step 1"):
        assert online.update(99.0).loglik == -np.inf


def test_updates_keep_nothing():
    online = sqmc.OnlineFilter(Driven(push=np.empty(0)), n_particles=64, rng=1)
    sizes = []
    tracemalloc.start()
    for _ in range(3):
        for _ in range(2000):
            online.update(0.1, push=0.0)
        # CPython's cache of attribute names, which has a fixed size, fills slowly at each call.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 2000  # Under a byte an update.


def test_the_next_prediction_is_the_kalman_filters_and_changes_nothing():
    model = Autoregression()
    y = model.simulate(6, rng=0)[1]
    exact = sqmc.backtest(model, y, 0, quantiles=[0.1, 0.9])
    asked, plain = (sqmc.OnlineFilter(model, rng=1) for _ in range(2))
    for time, value in enumerate(y):
        found = asked.predict([0.1, 0.9])
        # A decile of 1,024 independent draws has a standard error of 0.053 sds.
        np.testing.assert_allclose(found.quantiles, exact.quantiles[:, time], atol=SIGMAS * 0.053)
        assert found.time == time and asked.update(value).loglik == plain.update(value).loglik
