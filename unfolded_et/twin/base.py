"""What all twins share: named solvers, a gate, and a smoother."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from unfolded_et.solvers.admm import ETADMM
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.solvers.prox import Prox, give_prox
from unfolded_et.tracking.tracker import Tracker

Solver = UETFISTA | ETADMM


class BaseTwin(Tracker):
    smooths = True
    smoother: nn.Module
    _gated = True

    @abstractmethod
    def solvers(self) -> dict[str, Solver]:
        """By the names that `set_prox`, `layer_values` and training use."""

    def shrinking_solvers(self) -> dict[str, Solver]:
        """Those whose soft threshold runs."""
        return self.solvers()

    @contextmanager
    def ungated(self) -> Iterator[None]:
        """Accept every update. Training needs this: a decision has no gradient."""
        self._gated = False
        try:
            yield
        finally:
            self._gated = True

    def set_prox(self, prox: Prox | None, *solvers: str) -> None:
        """Put `prox` in place of the soft threshold in the named `solvers`, or in all. None takes it out again."""
        give_prox(prox, self.shrinking_solvers(), solvers)

    def layer_values(self) -> dict[str, Tensor]:
        """The values in use, one for each layer, under names such as "update.lam" and "smoother.rho"."""
        return {
            f"{name}.{value}": row
            for name, solver in self.shrinking_solvers().items()
            for value, row in zip(solver.factors.names, solver.schedule(self._place).detach(), strict=True)
        }
