"""Paper mode and the `learned` twins: the bins' engine, and beside it the spectral prior for regular pilots."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_et.engines.bins.align import AlignSettings
from unfolded_et.engines.bins.analytic import AnalyticPrior, PriorSettings
from unfolded_et.engines.bins.controller import ControllerSettings, LearnedPrior
from unfolded_et.engines.bins.correct import Corrector, CorrectorSettings
from unfolded_et.engines.bins.engine import Solvers
from unfolded_et.engines.bins.posterior import PosteriorCorrector
from unfolded_et.engines.bins.smoother import Smoother, SmootherSettings
from unfolded_et.engines.spectral.belief import SpectralBelief
from unfolded_et.engines.spectral.engine import SpectralEngine
from unfolded_et.engines.spectral.inference import SpectralSettings
from unfolded_et.radio import syncs
from unfolded_et.radio.engine import RadioEngine
from unfolded_et.radio.state import RadioState
from unfolded_et.sensing.tensors import may_be_set
from unfolded_et.settings import require
from unfolded_et.twin.base import BaseTwin, Solver
from unfolded_et.twin.belief import Belief, PlainBelief
from unfolded_et.twin.gate import GateSettings
from unfolded_et.twin.inputs import Observation, divided
from unfolded_et.twin.state import TwinState

IDLE_PROX = (
    "on these pilots this twin calls a prox only to find a new path, which may be never; "
    "in 'unrolled' it makes every estimate"
)


@dataclass(frozen=True)
class TwinSettings:
    """A `controller` replaces the analytic `prior`. With `spectral`, links with regular pilots go to that prior."""

    predictor: AlignSettings = field(default_factory=AlignSettings)
    prior: PriorSettings = field(default_factory=PriorSettings)
    controller: ControllerSettings | None = None
    spectral: SpectralSettings | None = None
    update: CorrectorSettings = field(default_factory=CorrectorSettings)
    refresh: CorrectorSettings = field(default_factory=lambda: CorrectorSettings(lam=0.3, support_limit=10))
    gate: GateSettings = field(default_factory=GateSettings)
    smoother: SmootherSettings = field(default_factory=SmootherSettings)
    # Follow the radio's gains and learn its noise, interference included. null: if there is a controller or `spectral`.
    mend_faults: bool | None = None

    def __post_init__(self) -> None:
        for corrector in (self.update, self.refresh):
            matched = (corrector.debias == "posterior") == (self.controller is not None)
            require(matched, "a controller and 'debias: posterior' go together; set both, for update and refresh")


class Twin(BaseTwin):
    """An electromagnetic twin."""

    kind = "twin"
    smoother: Smoother
    settings: TwinSettings

    def __init__(self, settings: TwinSettings) -> None:
        super().__init__(settings)
        learned = settings.controller is not None or settings.spectral is not None
        follows = settings.predictor.follows(learned if settings.mend_faults is None else settings.mend_faults)
        corrector = Corrector if settings.controller is None else PosteriorCorrector
        solvers = Solvers(corrector(settings.update), corrector(settings.refresh), Smoother(settings.smoother))
        self.prior = (
            AnalyticPrior(settings.prior, settings.predictor, solvers)
            if settings.controller is None
            else LearnedPrior(settings.controller, settings.predictor, solvers)
        )
        self.update, self.refresh, self.smoother = solvers
        self.spectral = None if settings.spectral is None else SpectralEngine(settings.spectral)
        for engine in (self.prior, self.spectral or self.prior):
            engine.gate, engine.held_out_share = settings.gate, settings.gate.held_out_share
            engine.follows, engine.learns_ports = follows, settings.spectral is not None

    def solvers(self) -> dict[str, Solver]:
        own = {name: getattr(self, name).solver for name in ("update", "refresh", "smoother")}
        return own | ({} if self.spectral is None else {"births": self.spectral.births})

    def shrinking_solvers(self) -> dict[str, Solver]:
        unused = [name for name in ("update", "refresh") if getattr(self.settings, name).solver == "omp"]
        return {name: solver for name, solver in self.solvers().items() if name not in unused}

    @property
    def chooses_beams(self) -> bool:
        return self._spectral is not None

    @property
    def _spectral(self) -> SpectralEngine | None:
        """A user's predictor works on the DFT bins, where the spectral prior keeps nothing."""
        return self.spectral if self.prior.predictor is None else None

    def engine_for(self, state: TwinState, observation: Observation | None = None) -> RadioEngine[Any]:
        """The one whose belief the state holds; for a new link, the one that suits the `observation`."""
        if (spectral := self._spectral) is None:
            return self.prior
        is_spectral = isinstance(state.belief, SpectralBelief)
        if observation is not None:
            is_new = isinstance(state.belief, PlainBelief) or not may_be_set(state.started)
            is_spectral = spectral.suits(divided(observation)) if is_new else is_spectral and observation.phi is None
        return spectral if is_spectral else self.prior

    def advance(self, state: TwinState, observation: Observation, lag: int) -> TwinState:
        receiver, mixed = RadioState.of(state).receiver, observation.phi is not None or observation.beams is not None
        if mixed and receiver is not None and not state.unit.is_meta and syncs.has_chains(receiver.sync):
            state = state.as_map()  # pilots that mix the antennas cannot follow the chains
        if (engine := self.engine_for(state, observation)) is self.spectral:
            self.remark_idle_prox((), False, IDLE_PROX)
        else:
            self.remark_idle_prox(("update", "refresh"), lag > 0)
        return engine.advance(state, observation, lag)

    def first_confidence(self, mean: Tensor) -> Tensor:
        return self.prior.first_confidence(mean)

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        return self.engine_for(state).extrapolate(state, epochs)

    def at(self, states: Sequence[TwinState], times: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        engines = {self.engine_for(state) for state in states}
        return engines.pop().at(states, times, wanted) if len(engines) == 1 else super().at(states, times, wanted)

    def smooth(self, state: TwinState) -> Tensor:
        return self.engine_for(state).smooth(state)

    def choose_beams(self, state: TwinState, count: int, codebook: Tensor | None) -> Tensor:
        return self.engine_for(state).choose_beams(state, count, codebook)

    def weights_behind(self, state: TwinState) -> dict[str, Tensor]:
        return self.engine_for(state).weights_behind(state)

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        return max(each.bytes_per_trajectory(rows, bins, dense, lag) for each in (self.prior, self._spectral) if each)
