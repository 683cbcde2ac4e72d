"""Checks that a sampler's runs can weigh the tails that its spines lead to."""

import numpy as np

from sqmc.inference.bayes.pilot import TOO_NOISY, noise_at
from sqmc.inference.bayes.spines import Spine
from sqmc.inference.objective import Objective, ParallelObjective
from sqmc.replication.running import Execution
from sqmc.wording import option

#: A spine is checked at the ranks of these normal variates, each with about 1% of the mass beyond.
TAIL_RANKS = np.array([-2.3, 2.3])


def noise_warnings(
    objective: Objective, spines: list[Spine], n_particles: int, seed: int, execution: Execution
) -> list[str]:
    """Warn of a tail where the estimates are nearly always far too low, so that it is lost."""
    evaluate, space, places = ParallelObjective(objective, execution), objective.space, []
    for spine in () if objective.exact else spines:
        for side, point in zip(("below", "above"), spine.at_normals(TAIL_RANKS), strict=True):
            if TOO_NOISY < noise_at(evaluate, point[None], n_particles, seed) < np.inf:
                value = space.entries(point)[spine.coordinate]
                places.append(f"{space.labels[spine.coordinate]} is {side} {value:.3g}")
    if not places:
        return []
    return [
        f"With {n_particles:,} particles the runs are too noisy to weigh the tail where "
        f"{', or '.join(places)}, so the results may leave it out. Use a larger "
        f"{option('n_particles')}, or {option('proposal', 'auto')}."
    ]
