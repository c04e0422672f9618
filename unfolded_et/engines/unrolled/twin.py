"""The unrolled twin as a `Tracker`: pilots become a mask, the step runs, and its memory becomes a state."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from unfolded_et.engines.unrolled.belief import UnrolledBelief
from unfolded_et.engines.unrolled.controller import Controller
from unfolded_et.engines.unrolled.layout import Layout, layout_of
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.smoother import Epoch, smoothed
from unfolded_et.engines.unrolled.step import Sounding, later, step
from unfolded_et.errors import InputError
from unfolded_et.host import own_settings
from unfolded_et.sensing.grid import to_bins
from unfolded_et.sensing.planes import Planes
from unfolded_et.sensing.tensors import may_be_set
from unfolded_et.settings import require, require_within
from unfolded_et.solvers.admm import ETADMM
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.tracking.belief import Belief
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.ports.separation import divided
from unfolded_et.tracking.state import REFRESH, TwinState
from unfolded_et.twin.base import BaseTwin, Solver
from unfolded_et.twin.gate import GateSettings

UPDATE_VALUES = "lam", "mu", "weight_exponent", "step", "momentum"
SMOOTHER_VALUES = "lam_s", "lam_d", "mu", "rho"
GROUPS = (
    *(f"update.{name}" for name in UPDATE_VALUES),
    *(f"smoother.{name}" for name in SMOOTHER_VALUES),
    *(f"controller.{name}" for name in Controller.GROUPS),
)


@dataclass(frozen=True)
class StepSettings:
    layers: int = 6  # of UET-FISTA
    lam: float = 0.3  # over the noise's deviation in Φᴴr
    mu: float = 1.0  # one is the Gaussian prior's own
    width: int = 32  # of the bins' network
    hidden: int = 12  # values that it keeps for each bin
    trainable: tuple[str, ...] = GROUPS  # what training may change; "update" stands for all of update.*

    def __post_init__(self) -> None:
        require_within(self, 1, math.inf, "layers", "hidden")
        require_within(self, 8, math.inf, "width")
        require_within(self, 0, math.inf, "lam")
        require_within(self, 0, math.inf, "mu", strict=True)
        for name in self.trainable:
            is_known = any(f"{group}.".startswith(f"{name}.") for group in GROUPS)
            require(
                is_known, f"trainable names '{name}'; use update, smoother, controller or one of {', '.join(GROUPS)}"
            )

    def trained(self, part: str) -> list[str]:
        """The names in that `part` which are trainable."""
        chosen = (group for group in GROUPS if any(f"{group}.".startswith(f"{name}.") for name in self.trainable))
        return [group.removeprefix(f"{part}.") for group in chosen if group.startswith(f"{part}.")]


@dataclass(frozen=True)
class WindowSettings:
    """ET-ADMM, in units of each deviation's own size."""

    layers: int = 3
    cg_iterations: int = 4
    lam_s: float = 0.01
    lam_d: float = 0.01
    mu: float = 1.0
    rho: float = 0.1


@dataclass(frozen=True)
class UnrolledSettings:
    unrolled: StepSettings = field(default_factory=StepSettings)
    gate: GateSettings = field(default_factory=lambda: GateSettings("update", margin="predictive"))
    smoother: WindowSettings = field(default_factory=WindowSettings)


class UnrolledTwin(BaseTwin):
    """An electromagnetic twin for pilots that all antennas hear on the same tones."""

    kind = "unrolled"
    settings: UnrolledSettings
    smoother: ETADMM

    def __init__(self, settings: UnrolledSettings) -> None:
        super().__init__(settings)
        s, w = settings.unrolled, settings.smoother
        self.controller = Controller(s.width, s.hidden, s.trained("controller"))
        self.update = UETFISTA(s.layers, s.lam, s.mu, trainable=s.trained("update"))
        self.smoother = ETADMM(
            w.layers,
            w.lam_s,
            w.lam_d,
            w.mu,
            w.rho,
            method="cg",
            cg_iterations=w.cg_iterations,
            trainable=s.trained("smoother"),
        )

    def solvers(self) -> dict[str, Solver]:
        return {"update": self.update, "smoother": self.smoother}

    def take(self, memory: Memory, layout: Layout, sounding: Sounding, gated: bool) -> tuple[Memory, Tensor]:
        """The step, with this twin's parts."""
        return step(memory, layout, sounding, self.controller, self.update, self.settings.gate if gated else None)

    def received(self, state: TwinState, observation: Observation, lag: int) -> TwinState:
        self._check_reads(observation)
        assert state.grid is not None
        place = state.grid, state.array, state.subcarrier_index, state.delay_range
        layout = layout_of(*place, state.unit.dtype, state.unit.device)
        sounding, belief = self._on_tones(observation, layout, state.gap), state.belief
        if isinstance(belief, UnrolledBelief) and belief.layout is layout:
            memory, window = belief.memory, belief.window
        else:
            memory, window = self._from_map(state, layout), ()
        memory, decision = self.take(memory, layout, sounding, self._gated)
        window = (*window[-lag:], Epoch(memory, sounding.interval)) if lag else ()
        started = memory.heard.flatten() > 0
        return replace(
            state,
            belief=UnrolledBelief(memory, *place, window),
            unit=torch.where(started, memory.unit.flatten(), 1),
            age=(state.age + 1).masked_fill(decision == REFRESH, 0),
            decision=decision,
            started=started,
            **dict.fromkeys(("prediction", "smoothed", "receiver", "coverage", "port", "phase_jitter")),
            window=(),
        )

    def _check_reads(self, observation: Observation) -> None:
        unread = {"a pilot matrix": observation.phi, "beams": observation.beams}
        unread["ports"] = observation.symbols if observation.ports > 1 else None
        for name, given in unread.items():
            require(given is None, f"{self.name} reads pilots on tones, and not {name}; use the model 'learned'")

    def _on_tones(self, observation: Observation, layout: Layout, interval: Tensor) -> Sounding:
        """A tone that is named twice gets its pilots' mean, and one that is zero on all antennas was not sounded."""
        observation = divided(observation)
        y, index, grid = observation.y, observation.pilot_index, observation.grid
        assert index is not None and grid is not None
        present = torch.ones_like(y.real) if observation.mask is None else observation.mask.to(y.real)

        def on_grid(values: Tensor) -> Tensor:
            return values.new_zeros(len(y), observation.bins).scatter_add(1, index, values).unflatten(1, grid)

        counts = on_grid(present)
        values = (Planes.of(y) * present).each(on_grid) * counts.clamp_min(1).reciprocal()
        mask = ((values.re != 0) | (values.im != 0)).any(1, keepdim=True)
        if not y.is_meta and may_be_set(mask & (counts == 0)):
            raise InputError(f"{self.name} needs all antennas to hear the same tones; use the model 'learned'")
        noise_var = torch.zeros_like(interval) if observation.noise_var is None else observation.noise_var
        return Sounding(
            values.each(layout.padded),
            layout.padded(mask.to(interval)),
            noise_var[:, None, None],
            interval[:, None, None],
        )

    def _from_map(self, state: TwinState, layout: Layout) -> Memory:
        """Any other belief counts as a sounding of every tone, with its variance for noise."""
        memory = Memory.cold(len(state.unit), layout, self.controller.hidden)
        if not may_be_set(state.started):
            return memory
        channel, variance = state.H_hat, state.H_variance
        assert channel is not None and variance is not None
        mask = layout.padded(channel.any(1, keepdim=True).to(variance))
        noise_var = variance.mean((1, 2), keepdim=True).clamp_min(torch.finfo(variance.dtype).tiny)
        mapped = Sounding(Planes.of(channel).each(layout.padded), mask, noise_var, torch.ones_like(noise_var))
        memory, _ = self.take(memory, layout, mapped, gated=False)
        return memory._replace(heard=memory.heard / 2)

    @own_settings
    def smooth(self, state: TwinState) -> TwinState:
        belief = state.belief
        if not isinstance(belief, UnrolledBelief) or not belief.window:
            return replace(state, smoothed=state.x_hat.unsqueeze(1))
        channels = smoothed(belief.window, belief.layout, self.smoother)
        return replace(state, smoothed=to_bins(channels[..., belief.layout.places]))

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        belief = state.belief
        if not isinstance(belief, UnrolledBelief):
            return super().extrapolate(state, epochs)
        return replace(belief, memory=later(belief.memory, torch.full_like(belief.memory.unit, epochs)))

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        return 4 * 3 * bins * (600 + 200 * lag)
