"""How often the interval for `sqmc.posterior`'s log evidence covers the exact value.

The posteriors are hard in three ways. The model is linear and Gaussian, so the exact evidence is a
quadrature of normal densities.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import sqmc
from experiments.harness import Experiment, markdown_table, seed_of
from sqmc.distributions import Normal
from sqmc.maths import sqrt

N_STEPS = 20
#: Adding "bootstrap" makes the likelihoods noisy too, at several times the cost.
PROPOSALS = ("auto",)


class Factor(sqmc.Model):
    """A stationary AR(1), seen through a loading whose sign the data cannot tell."""

    mu: float = 0.0
    phi: float = sqmc.param(0.5, bounds=(-1, 1))
    sigma: float = sqmc.param(1.0, bounds=(0, None))
    loading: float = 1.0

    def initial(self):
        return Normal(0.0, self.sigma / sqrt(1 - self.phi**2))

    def transition(self, t, x):
        return Normal(self.phi * x, self.sigma)

    def observation(self, t, x):
        return Normal(self.mu + self.loading * x, 1.0)


class Problem(NamedTuple):
    """The model that made the data, and priors for mu, phi and one of sigma and the loading."""

    truth: Factor
    priors: dict

    @property
    def y(self):
        """The data, made without sqmc so that they never change."""
        shocks, noise = np.random.default_rng(1).standard_normal((2, N_STEPS))
        states = np.linalg.cholesky(_correlations(self.truth.phi)) @ shocks
        scale = self.truth.loading * self.truth.sigma / np.sqrt(1 - self.truth.phi**2)
        return self.truth.mu + scale * states + noise


PROBLEMS = {
    # mu spreads without limit as phi nears 1.
    "funnel": Problem(
        Factor(mu=1.0, phi=0.95, sigma=0.4),
        {
            "mu": stats.norm(0, 10),
            "phi": stats.beta(20, 1.5, -1, 2),
            "sigma": stats.lognorm(0.7, scale=0.4),
        },
    ),
    # The search starts at the lighter of the two.
    "two modes": Problem(
        Factor(phi=0.6, loading=2.0),
        {"mu": stats.norm(0, 1), "phi": stats.uniform(-1, 2), "loading": stats.norm(-0.5, 1.5)},
    ),
    # The data's mean is twenty prior standard deviations away. The bound cuts sigma's prior.
    "prior in conflict": Problem(
        Factor(mu=2.0, phi=0.3, sigma=0.7),
        {"mu": stats.norm(-8, 0.5), "phi": stats.uniform(-1, 2), "sigma": stats.norm(0.2, 0.3)},
    ),
}


def _correlations(phi):
    return phi ** np.abs(np.subtract.outer(np.arange(N_STEPS), np.arange(N_STEPS)))


class Exact(NamedTuple):
    log_evidence: float
    mean: dict
    mu_sd: float


@functools.cache
def exact(name, n_nodes=400):
    """Integrate mu in closed form, and the others by the trapezoidal rule on unbounded scales."""
    problem = PROBLEMS[name]
    centre, variance = problem.priors["mu"].stats()
    (scale_name,) = problem.priors.keys() - {"mu", "phi"}
    law = problem.priors[scale_name]
    angles = np.linspace(-9, 11, n_nodes)
    phis = np.tanh(angles)
    log_phi = problem.priors["phi"].logpdf(phis) + np.log(np.diff(angles)[0] / np.cosh(angles) ** 2)
    if scale_name == "sigma":
        logs = np.linspace(-14, 3, n_nodes)
        scales = np.exp(logs)
        log_scale = law.logpdf(scales) - law.logsf(0) + logs + np.log(np.diff(logs)[0])
    else:
        scales = np.linspace(-8, 8, n_nodes)
        log_scale = law.logpdf(scales) + np.log(np.diff(scales)[0])
    logliks, means, variances = np.empty((3, n_nodes, n_nodes))
    for i, (phi, angle) in enumerate(zip(phis, angles, strict=True)):
        # Along the eigenvectors of the states' correlations the data are independent, given mu.
        values, vectors = np.linalg.eigh(_correlations(phi))
        spreads = 1 + np.outer((scales * np.cosh(angle)) ** 2, values.clip(0))
        ones, rest = vectors.sum(axis=0), (problem.y - centre) @ vectors
        variances[i] = 1 / (1 / variance + (ones**2 / spreads).sum(axis=1))
        pull = (ones * rest / spreads).sum(axis=1)
        means[i] = centre + variances[i] * pull
        logliks[i] = stats.norm.logpdf(rest, 0, np.sqrt(spreads)).sum(axis=1)
        logliks[i] += (variances[i] * pull**2 + np.log(variances[i] / variance)) / 2
    logs = logliks + log_phi[:, None] + log_scale
    weights = special.softmax(logs)
    grids = {"mu": means, "phi": phis[:, None], scale_name: scales}
    mean = {key: float((weights * grid).sum()) for key, grid in grids.items()}
    mu_sd = np.sqrt((weights * (variances + (means - mean["mu"]) ** 2)).sum())
    return Exact(float(special.logsumexp(logs)), mean, float(mu_sd))


def one_run(name, proposal, run, n_draws):
    problem, truth = PROBLEMS[name], exact(name)
    options = {"n_draws": n_draws, "proposal": proposal, "rng": seed_of(name, run), "workers": 1}
    with warnings.catch_warnings(action="ignore", category=sqmc.ReliabilityWarning):
        result = sqmc.posterior(Factor(), problem.y, problem.priors, **options)
    evidence = result.log_evidence
    means = {key: result.expectation(key) for key in truth.mean}
    return {
        "covered": evidence.low <= truth.log_evidence <= evidence.high,
        "warned": bool(result.warnings),
        "error": evidence.value - truth.log_evidence,
        "means_covered": np.mean(
            [one.low <= truth.mean[k] <= one.high for k, one in means.items()]
        ),
        "n_evaluations": result.n_evaluations,
    }


def measure(experiment, n_runs, proposals=PROPOSALS):
    rows = []
    for proposal in proposals:
        for name in PROBLEMS:
            tasks = [(name, proposal, run) for run in range(n_runs)]
            runs = experiment.run(one_run, tasks, {"n_draws": 1000})
            shares = {key: float(np.mean([run[key] for run in runs])) for key in runs[0]}
            shares["honest"] = float(np.mean([run["covered"] or run["warned"] for run in runs]))
            shares["rmse"] = float(np.sqrt(np.mean([run["error"] ** 2 for run in runs])))
            rows.append({"problem": name, "proposal": proposal, "n_runs": n_runs} | shares)
    return rows


def table(rows):
    header = ["Posterior", "Proposal", "Runs", "Evidence covered", "Warned", "Covered or warned"]
    lines = [
        [
            row["problem"],
            row["proposal"],
            row["n_runs"],
            f"{row['covered']:.1%}",
            f"{row['warned']:.1%}",
            f"{row['honest']:.1%}",
            f"{row['rmse']:.2g}",
            f"{row['means_covered']:.1%}",
        ]
        for row in rows
    ]
    return markdown_table([*header, "RMSE of the log evidence", "Means covered"], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("evidence_coverage", __doc__, arguments)
    rows = measure(experiment, 2 if experiment.quick else 200)
    experiment.report(rows, table(rows))


if __name__ == "__main__":
    main()
