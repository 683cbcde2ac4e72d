"""The parts of `posterior` that need no filter, on densities whose mass is 1."""

import numpy as np
import pytest
from scipy import stats

from sqmc.inference.bayes.importance.flows import Flow
from sqmc.inference.bayes.importance.mixtures import Mixture
from sqmc.inference.bayes.importance.stages import Stage, fault_of, is_finished, next_stage
from sqmc.inference.bayes.importance.weights import heavy_tail, pareto_shape


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_flow_s_density_is_that_of_its_map(size):
    rng = np.random.default_rng(size)
    flow = Flow.around(rng.normal(size=size), rng.normal(size=(size, size)), rng.permutation(size))
    earlier = np.tri(size, k=-1)
    free = np.hstack([np.ones((size, 1)), earlier, earlier])
    flow = flow._replace(
        coefficients=0.2 * rng.normal(size=flow.coefficients.shape) * free,
        tail=rng.uniform(0.4, 1, size),
        skew=rng.uniform(-1, 1, size),
    )
    for z in rng.normal(size=(5, size)):
        steps = 1e-5 * np.eye(size)
        jacobian = (flow.points(z + steps) - flow.points(z - steps)) / 2e-5
        expected = stats.norm.logpdf(z, 0, 1.5).sum() - np.linalg.slogdet(jacobian)[1]
        found = flow.log_densities(flow.points(z[None]), np.array([1.5]))
        assert found.item() == pytest.approx(expected, abs=1e-6)


def funnel(x):
    return stats.norm.logpdf(x[:, 1], 0, 1.5) + stats.norm.logpdf(x[:, 0], 0, np.exp(x[:, 1] / 2))


def banana(x):
    return stats.norm.logpdf(x[:, 1]) + stats.norm.logpdf(x[:, 0], x[:, 1] ** 2, 0.2)


def ring(x):
    radius = np.hypot(*x.T)
    return stats.norm.logpdf(radius, 3, 0.2) - np.log(2 * np.pi * radius)


def filled(stage, log_density, seed):
    while len(stage.points) < stage.wanted(2000):
        stage = stage.doubled(seed)
        with np.errstate(all="ignore"):
            values = np.nan_to_num(log_density(stage.points), nan=-np.inf, neginf=-np.inf)
        stage = stage._replace(log_posteriors=values)
    return stage


def first_stage(centre, width):
    flow = Flow.around(np.array(centre, float), width * np.eye(2))
    return Stage.first(Mixture.of([flow], np.ones(1)), 8, 0.0)


@pytest.mark.parametrize(
    ("log_density", "centre", "width", "square"),
    [
        (funnel, [0, -1], 0.5, np.exp(1.5**2 / 2)),
        (funnel, [0, 0], 300.0, np.exp(1.5**2 / 2)),
        (banana, [30, -20], 0.01, 3.04),
        (ring, [3, 0], 0.2, 4.52),
    ],
)
def test_the_stages_find_the_whole_mass_from_a_poor_start(log_density, centre, width, square):
    stages = [filled(first_stage(centre, width), log_density, 0)]
    while not is_finished(stages):
        stages.append(filled(next_stage(stages, np.zeros(2, bool)), log_density, len(stages)))
    assert not fault_of(stages[-1])
    weights = np.exp(stages[-1].log_weights())
    for terms, truth in (weights, 1), (weights * stages[-1].points[:, 0] ** 2, square):
        replicates = terms.reshape(-1, stages[-1].n_replicates).mean(axis=0)
        assert abs(replicates.mean() - truth) < 5.5 * stats.sem(replicates) < 0.2 * truth


def test_a_mixture_that_misses_a_funnel_s_mouth_is_found_out():
    stage = first_stage([0, 0], 0.4)._replace(final=True)
    assert not any(is_finished([filled(stage, funnel, seed)]) for seed in range(10))


def test_only_a_tail_past_the_published_limit_counts_as_heavy():
    levels = (np.arange(4096) + 0.5) / 4096
    assert heavy_tail(stats.genpareto(0.9).ppf(levels)) == pytest.approx(0.9, abs=0.04)
    assert not heavy_tail(stats.genpareto(0.65).ppf(levels))
    assert heavy_tail(stats.genpareto(0.65).ppf(levels), 0.5)
    assert not heavy_tail(1e6 + stats.genpareto(0.9).ppf(levels))


@pytest.mark.parametrize("shape", [-0.3, 0.5, 0.9])
def test_the_pareto_shape_is_near_the_likeliest_for_the_published_tail(shape):
    terms = np.sort(stats.genpareto(shape).rvs(40_000, random_state=np.random.default_rng(1)))
    likeliest, _, _ = stats.genpareto.fit(terms[-600:] - terms[-601], floc=0)
    assert pareto_shape(terms) == pytest.approx((600 * likeliest + 5) / 610, abs=0.015)
