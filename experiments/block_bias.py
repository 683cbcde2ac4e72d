"""Measure the block filter's bias against the Kalman filter, on a ring of coupled places.

With endless particles a block filter is a Kalman filter that drops the covariances between blocks
before each observation. So the bias is given twice: that limit's, and that of default runs.
"""

import warnings

import numpy as np
from scipy import stats

import sqmc
from experiments.harness import Experiment, markdown_table
from sqmc.distributions import Normal

N_PLACES, N_STEPS = 24, 100


class Ring(sqmc.Model):
    """Autoregressions, each of which takes a share of its mean from its two neighbours."""

    n_places: int = N_PLACES
    phi: float = sqmc.param(0.9, bounds=(-1, 1))
    coupling: float = sqmc.param(0.1, bounds=(0, 1))

    def mean(self, x):
        neighbours = (np.roll(x, 1) + np.roll(x, -1)) / 2
        return self.phi * ((1 - self.coupling) * x + self.coupling * neighbours)

    def initial(self):
        return Normal(np.zeros(self.n_places), 1.0)

    def transition(self, t, x):
        return Normal(self.mean(x), 0.5)

    def observation(self, t, x):
        return Normal(x, 1.0)


def block_limit(model, y, blocks):
    """Return the log-likelihood, means and variances that a block filter tends to."""
    eye = np.eye(model.n_places)
    moves = np.transpose([model.mean(row) for row in eye])
    together = sum(np.outer(own, own) for own in (eye[list(block)].sum(axis=0) for block in blocks))
    mean, covariance, loglik, found = np.zeros(len(eye)), eye, 0.0, []
    for row in y:
        covariance = covariance * together
        if (seen := ~np.isnan(row)).any():
            spread = (covariance + eye)[np.ix_(seen, seen)]
            loglik += stats.multivariate_normal(mean[seen], spread).logpdf(row[seen])
            gain = np.linalg.solve(spread, covariance[seen]).T
            mean, covariance = (
                mean + gain @ (row - mean)[seen],
                covariance - gain @ covariance[seen],
            )
        found.append((mean, np.diag(covariance)))
        mean, covariance = moves @ mean, moves @ covariance @ moves.T + 0.25 * eye
    return loglik, *np.swapaxes(found, 0, 1)


def measure(quick):
    """Return a row for each coupling and size of block."""
    rows, size = [], {"n_particles": 32, "n_replicates": 2} if quick else {}
    for coupling in (0.3,) if quick else (0.02, 0.1, 0.3):
        model = Ring(n_places=6 if quick else N_PLACES, coupling=coupling)
        y = model.simulate(5 if quick else N_STEPS, rng=1)[1]
        exact = sqmc.kalman_filter(model, y)
        for width in 1, 3:
            blocks = np.arange(model.n_places).reshape(-1, width)
            loglik, means, _ = block_limit(model, y, blocks)
            with warnings.catch_warnings(action="ignore", category=sqmc.ReliabilityWarning):
                found = sqmc.loglik(model, y, blocks=blocks, rng=1, workers=1, **size)
            error = np.sqrt(np.mean((means - exact.mean) ** 2 / exact.var))
            biases = loglik - exact.loglik, found.value - exact.loglik
            rows.append([coupling, width, *biases, found.stderr, error])
    return rows


def table(rows):
    header = ["Coupling", "Places a block", "Bias in the limit", "Bias of default runs"]
    lines = [
        [f"{coupling:g}", str(width), f"{limit:.2f}", f"{bias:.2f} ({stderr:.2f})", f"{error:.3f}"]
        for coupling, width, limit, bias, stderr, error in rows
    ]
    return markdown_table([*header, "Error of the means, in standard deviations"], lines)


def main(arguments=None):
    experiment = Experiment.from_command_line("block_bias", __doc__, arguments)
    rows = measure(experiment.quick)
    experiment.report(rows, table(rows))


if __name__ == "__main__":
    main()
