"""Checks the arguments that both samplers take."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike

from sqmc.arguments import FloatArray, check_memory
from sqmc.filtering.run import check_run
from sqmc.inference.bayes.batching import Batched
from sqmc.inference.bayes.modes import Mode
from sqmc.inference.bayes.priors import Prior
from sqmc.inference.bayes.spines import Spine, spines_of
from sqmc.inference.bayes.terrain import Terrain
from sqmc.inference.estimator import execution_for
from sqmc.inference.objective import Objective
from sqmc.inference.panels.estimator import checked_estimator
from sqmc.replication.running import Execution
from sqmc.statespace.model import Model
from sqmc.statespace.panel import Panel, all_rows
from sqmc.wording import option


class Inference(NamedTuple):
    """A likelihood, its prior, and where the runs are made."""

    objective: Objective
    prior: Prior
    execution: Execution
    #: As the user gave it.
    model: Model

    @classmethod
    def checked(
        cls,
        model: Model,
        y: ArrayLike | Panel,
        priors: Any,
        free: str | Iterable[str] | None,
        n_paths: int,
        method: str,
        proposal: str,
        workers: int | None,
        executor: Any,
    ) -> Self:
        """Check a user's arguments. Nothing is run at the model's values, which are a guess."""
        if n_paths and isinstance(y, Panel):
            raise ValueError(
                f"{option('n_paths')} is not for a panel. Smooth it at some of the parameters "
                "drawn."
            )
        estimator = checked_estimator(model, y, 1, method, proposal)
        execution = execution_for(estimator.program, workers, executor)
        prior = Prior(estimator.model, priors, free)
        return cls(Objective(estimator, prior.space), prior, execution, model)

    def batched(self) -> Self:
        """Return the problem for work that comes as many small tasks."""
        return self._replace(execution=Batched(*self.execution))

    def smooth_near(self, point: FloatArray) -> Terrain | None:
        """Return any approximation. It guides a sampler, whatever proposal its runs must have."""
        estimator = self.objective.estimator
        if (estimator.method, estimator.requested) != ("sqmc", "auto"):
            estimator = checked_estimator(self.model, estimator.y, 1, "sqmc", "auto")
        guide = Objective(estimator, self.prior.space)
        return Terrain.smooth_near(guide, self.prior, point, self.execution)

    def spines(self, objective: Objective, mode: Mode, n_particles: int, seed: int) -> list[Spine]:
        """Return the spines about a mode, at which ``objective`` is anchored."""
        rough = Terrain(objective, self.prior, self.execution, seed, 2 * n_particles)
        return spines_of(self.smooth_near(mode.point) or rough, mode)

    @property
    def path_shape(self) -> tuple[int, int]:
        estimator = self.objective.estimator
        return len(all_rows(estimator.y)), estimator.program.structure.dimension

    @property
    def path_bytes(self) -> int:
        """The memory that a path takes, with its copy or its ancestors."""
        return 16 * math.prod(self.path_shape)

    def check_size(self, n_particles: int, n_runs: int) -> int:
        """Return the number of particles, if the runs that go on at once will fit in memory."""
        estimator, n_at_once = self.objective.estimator, min(self.execution.workers, n_runs)
        return check_run(estimator.program, n_particles, estimator.method, n_at_once)

    def check_tracing(self, n_particles: int, n_paths: int) -> None:
        """Refuse to trace paths if the runs' histories will not fit in memory."""
        n_at_once = min(self.execution.workers, n_paths)
        needed = self.path_bytes * n_particles * n_at_once
        check_memory(needed, "Tracing paths", "Use fewer particles or workers, or n_paths=0.")
