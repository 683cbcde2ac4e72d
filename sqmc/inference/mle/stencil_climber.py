"""The `Climber` for a likelihood that only particles can give."""

import dataclasses
from typing import Self

import numpy as np

from sqmc.arguments import FloatArray
from sqmc.inference.mle.climbers import Climber, Curvature
from sqmc.inference.mle.correction import Effort
from sqmc.inference.mle.function import SearchFunction
from sqmc.inference.mle.newton import NewtonSearch
from sqmc.inference.mle.refinement import count_replicates, refine
from sqmc.inference.mle.stencil import stencil
from sqmc.inference.mle.surface import Surface
from sqmc.inference.objective import Objective
from sqmc.inference.sizing import FIRST_SIZE, largest_size
from sqmc.kernels.random_bits import derive_seed


@dataclasses.dataclass(eq=False)
class StencilClimber:
    search: NewtonSearch
    max_rounds: int
    smooth = False

    @property
    def point(self) -> FloatArray:
        return self.search.point

    @point.setter
    def point(self, point: FloatArray) -> None:
        self.search.point = point

    @property
    def root(self) -> FloatArray:
        return self.search.root

    @property
    def objective(self) -> Objective:
        return self.search.function.objective

    @property
    def n_particles(self) -> int:
        return self.search.function.n_particles

    def values(self, points: FloatArray, close: bool = False) -> FloatArray:
        return self.search.function(points, self.search.new_seeds(6), close)

    def held(self, index: int, value: float) -> Self:
        return type(self)(self.search.held(index, value), 12)

    def approach(self, closely: bool = False) -> bool:
        return self.search.approach(
            self.max_rounds, confirm=self.search.function.log_prior is not None
        )

    def finish(self) -> Curvature:
        return refine(self.search)


def by_particles(
    surface: Surface, effort: Effort, point: FloatArray, seed: int, root: FloatArray | None = None
) -> Climber:
    """Return a search from a point, which raises if the likelihood is zero there.

    It takes its objective, log prior and clock from a surface, and may know a covariance's root.
    """
    objective, size = surface.objective, len(point)
    n_runs = count_replicates(size) * len(stencil(size, cross=True, halves=True))
    affordable = largest_size(objective.estimator, n_runs, effort.max_work, FIRST_SIZE // 2)
    largest = effort.n_particles or effort.max_particles or affordable
    function = SearchFunction(
        objective, effort.execution, largest, largest, surface.log_prior, surface.clock
    )
    function.anchor_at(point)
    fixed = effort.n_particles is not None
    function.n_particles = function.objective.first_size(
        point, largest, derive_seed(seed, 1), fixed
    )
    axes = np.diag(objective.space.first_steps(point)) if root is None else root / 2
    return StencilClimber(
        NewtonSearch(function, point, axes, seed), 30 if effort.max_particles else 80
    )
