"""`filter` with ``blocks``: the moments of one block filter, checked against two more."""

from typing import Any

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.filtering.clouds import Weighted
from sqmc.filtering.health import run_messages
from sqmc.filtering.solvers.blocks import BlockPlan
from sqmc.kernels.random_bits import derive_seed
from sqmc.wording import at_step, option

#: Runs of a quarter of the size, by which the Monte Carlo error is judged.
_N_COMPANIONS = 2
#: Means that may be further out than this, in standard deviations, earn a warning.
_USELESS_ERROR = 1.0


def _one_run(plan: BlockPlan, size: int, seed: int, levels: FloatArray) -> tuple[FloatArray, ...]:
    """Return the means, variances and quantiles, (2 + Q, T, d), and the summaries, (T, K, 2)."""
    run, summaries = plan.block_run(size, seed), []
    table = np.empty((2 + len(levels), len(plan.y), plan.program.structure.dimension))
    for time, summary in enumerate(run.steps(plan.y)):
        summaries.append(summary)
        for block in run.blocks:
            cloud = Weighted(
                block.cloud.particles[0], block.cloud.weights / block.cloud.weights.sum()
            )
            quantiles = cloud.quantiles(levels) if levels.size else ()
            table[:, time, block.components] = [*cloud.moments(), *quantiles]
    return table, np.array(summaries)


def filter_by_block(plan: BlockPlan, size: int, seed: int, levels: FloatArray) -> dict[str, Any]:
    """Return the fields of a `FilterResult` that the runs decide. It raises no warning."""
    table, summaries = _one_run(plan, size, seed, levels)
    increments, ess = summaries[:, :, 0].sum(axis=1), summaries[:, :, 1].min(axis=1)
    others = np.array(
        [
            _one_run(plan, max(size // 4, 1), derive_seed(seed, -1 - i), levels[:0])[0]
            for i in range(_N_COMPANIONS)
        ]
    )
    spread = np.sqrt(np.maximum(table[1], others[:, 1].max(axis=0)))
    gaps = np.abs(others[:, 0] - table[0]).mean(axis=0)
    errors = np.divide(
        gaps, spread, out=np.zeros_like(gaps), where=~np.isclose(gaps + table[0], table[0])
    )
    warnings = [*plan.warnings, *run_messages(increments, ess, size)]
    if errors.max() > _USELESS_ERROR:
        warnings.append(
            f"Block filters disagree by {errors.max():.2g} standard deviations "
            f"{at_step(int(errors.max(axis=1).argmax()))}. Raise {option('n_particles')}, or use "
            "smaller blocks."
        )
    return {
        "mean": table[0],
        "var": table[1],
        "quantiles": table[2:],
        "loglik": float(increments.sum()),
        "increments": increments,
        "ess": ess,
        "proposal": plan.name,
        "proposal_reason": plan.reason,
        "warnings": warnings,
    }
