"""Checks the arguments that both samplers take."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike

from sqmc.arguments import check_memory
from sqmc.filtering.run import check_run
from sqmc.inference.bayes.priors import Prior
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
        return cls(Objective(estimator, prior.space), prior, execution)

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
