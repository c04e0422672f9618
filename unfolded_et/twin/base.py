"""What all twins share: named solvers, a gate, and a smoother."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from torch import Tensor, nn

from unfolded_et.solvers.admm import ETADMM
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.solvers.prox import Prox, give_prox
from unfolded_et.twin.engine import Engine
from unfolded_et.twin.tracker import Tracker

Solver = UETFISTA | ETADMM


class BaseTwin(Tracker):
    smooths = True
    smoother: nn.Module
    _told_of_prox = False

    @abstractmethod
    def solvers(self) -> dict[str, Solver]:
        """By the names that `set_prox`, `layer_values` and training use."""

    def shrinking_solvers(self) -> dict[str, Solver]:
        """Those whose soft threshold runs."""
        return self.solvers()

    @contextmanager
    def ungated(self) -> Iterator[None]:
        """Accept every update. Training needs this: a decision has no gradient."""
        engines = [part for part in self.modules() if isinstance(part, Engine)]
        with ExitStack() as stack:
            for engine in engines:
                stack.callback(setattr, engine, "gated", engine.gated)
                engine.gated = False
            yield

    def set_prox(self, prox: Prox | None, *solvers: str) -> None:
        """Put `prox` in place of the soft threshold in the named `solvers`, or in all. None takes it out again."""
        give_prox(prox, self.shrinking_solvers(), solvers)

    def remark_idle_prox(self, running: Sequence[str], smooths: bool, why: str | None = None) -> None:
        """Say so once if a user's prox is only in solvers that do not run."""
        if self._told_of_prox or self.training:
            return
        given = {name for name, solver in self.solvers().items() if solver.prox is not None}
        if given and given.isdisjoint([*running, "smoother"] if smooths else running):
            self._told_of_prox = True
            idle = f"the prox in {', '.join(sorted(given))} is never called with these pilots and this lag"
            warnings.warn(why or idle, stacklevel=2)

    def layer_values(self) -> dict[str, Tensor]:
        """The values in use, one for each layer, under names such as "update.lam" and "smoother.rho"."""
        return {
            f"{name}.{value}": row
            for name, solver in self.shrinking_solvers().items()
            for value, row in zip(solver.factors.names, solver.schedule(self._place).detach(), strict=True)
        }
