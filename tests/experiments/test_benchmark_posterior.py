"""The posterior's experiments report what they measure. No time is asserted."""

import numpy as np
import pytest
from scipy import special, stats

import sqmc
from experiments import benchmark_posterior, evidence_coverage
from experiments.harness import Experiment


def test_the_gain_is_of_effective_draws_a_second_for_the_slowest_parameter():
    def runs(error, seconds):
        facts = {"variance": [2, 2], "own_ess": [7, 9], "labels": ["a", "b"], "warned": False}
        return [
            facts | {"seconds": seconds, "mean": [x / 2, x], "tails": [[x, 0], [0, 3 * x]]}
            for x in (-error, error)
        ]

    row = {"series": "s", "runs": {"sqmc": runs(0.01, 2), "NUTS": runs(0.1, 1)}}
    theirs, ours = benchmark_posterior.table([row]).splitlines()[2:4]
    assert theirs == "| s | NUTS | 1.0 | 100 (b) | 7 | 0.300 | 100 |  |"
    assert ours == "| s | sqmc | 2.0 | 10,000 (b) | 7 | 0.030 | 5,000 | 50x |"


@pytest.mark.filterwarnings("ignore::sqmc.ReliabilityWarning")
def test_the_exact_evidence_is_the_prior_mean_of_the_kalman_likelihood():
    problem = evidence_coverage.PROBLEMS["two modes"]
    levels = sqmc.Sobol(3, rng=1).random(512)
    logliks = []
    for row in levels:
        params = {
            name: law.ppf(u) for (name, law), u in zip(problem.priors.items(), row, strict=True)
        }
        logliks.append(sqmc.kalman_filter(evidence_coverage.Factor(**params), problem.y).loglik)
    weights = len(levels) * special.softmax(logliks)
    found = special.logsumexp(logliks) - np.log(len(levels))
    truth = evidence_coverage.exact("two modes", 200).log_evidence
    assert found == pytest.approx(truth, abs=3 * stats.sem(weights))


def test_the_coverage_experiment_makes_its_table(tmp_path, monkeypatch):
    monkeypatch.setattr(
        evidence_coverage, "PROBLEMS", {"funnel": evidence_coverage.PROBLEMS["funnel"]}
    )
    (row,) = evidence_coverage.measure(Experiment("evidence", True, tmp_path), 1, ["auto"])
    assert row["rmse"] < 0.02
    assert "| 85.0% |" in evidence_coverage.table([row | {"honest": 0.85}])
