"""The unrolled twin as a `Tracker`: pilots become a mask, the step runs, and its memory becomes a state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_et.engines.compiled import run_compiled
from unfolded_et.engines.unrolled import between, choice
from unfolded_et.engines.unrolled.belief import UnrolledBelief
from unfolded_et.engines.unrolled.controller import Controller
from unfolded_et.engines.unrolled.layout import Layout, layout_of
from unfolded_et.engines.unrolled.memory import Memory
from unfolded_et.engines.unrolled.module import Step
from unfolded_et.engines.unrolled.pilots import Sounding
from unfolded_et.engines.unrolled.smoother import Epoch, smoothed
from unfolded_et.engines.unrolled.step import Outcome, later, step
from unfolded_et.sensing.grid import to_bins
from unfolded_et.sensing.tensors import may_be_set, positive
from unfolded_et.settings import require, require_within
from unfolded_et.solvers.admm import ETADMM
from unfolded_et.solvers.fista import UETFISTA
from unfolded_et.twin.base import BaseTwin, Solver
from unfolded_et.twin.belief import Belief
from unfolded_et.twin.gate import GateSettings
from unfolded_et.twin.inputs import Observation, divided
from unfolded_et.twin.layout import LinkLayout
from unfolded_et.twin.state import REFRESH, TwinState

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
    """An electromagnetic twin for pilots on tones: of any antennas, beams and ports."""

    kind = "unrolled"
    compiles = True
    has_own_controller = False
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

    def set_controller(self, module: nn.Module) -> None:
        """Put `module` in place of the bins' network. docs/your-model.md gives its arguments."""
        require(isinstance(module, nn.Module), f"the controller is a {type(module).__name__}; give an nn.Module")
        self.controller.bins, self.has_own_controller = module, True

    def pure_step(self, layout: LinkLayout) -> Step:
        placed = layout_of(*layout, self._place.dtype, self._place.device)
        return Step(self, UnrolledTwin._take, placed, self.controller.hidden).train(self.training)

    def _take(self, layout: Layout, gated: bool, memory: Memory, sounding: Sounding) -> Outcome:
        """The step, with this twin's parts."""
        return step(memory, layout, sounding, self.controller, self.update, self.settings.gate if gated else None)

    def advance(self, state: TwinState, observation: Observation, lag: int) -> TwinState:
        sounding, layout = self._on_tones(observation, state.gap), self._layout(state)
        memory = self._memory(state, layout)
        window = (
            state.belief.window if isinstance(state.belief, UnrolledBelief) and state.belief.memory is memory else ()
        )
        self.remark_idle_prox(("update",), lag > 0)
        if self.compiled:
            outcome = run_compiled(UnrolledTwin._take, self, (layout, self.gated), (memory, sounding))
        else:
            outcome = self._take(layout, self.gated, memory, sounding)
        memory, decision, channel, variance = outcome
        window = (*window[-lag:], Epoch(memory, sounding.interval[:, None, None])) if lag else ()
        started = memory.heard.flatten() > 0
        return replace(
            TwinState.of(state),
            belief=UnrolledBelief(memory, state.layout, window, (torch.view_as_complex(channel), variance)),
            unit=torch.where(started, memory.unit.flatten(), 1),
            age=(state.age + 1).masked_fill(decision == REFRESH, 0),
            decision=decision,
            started=started,
        )

    def _on_tones(self, observation: Observation, interval: Tensor) -> Sounding:
        """A position that is named twice gets its pilots' mean."""
        refusal = f"{self.name} reads pilots on tones, and not a pilot matrix; use the model 'learned'"
        require(observation.phi is None, refusal)
        observation = divided(observation) if observation.ports == 1 else observation
        y, index, beams, symbols = observation.y, observation.pilot_index, observation.beams, observation.symbols
        assert index is not None and observation.grid is not None
        grid = observation.grid if beams is None else (beams.shape[1], observation.grid[1])
        present = torch.ones_like(y.real) if observation.mask is None else observation.mask.to(y.real)

        def on_grid(values: Tensor) -> Tensor:
            return values.new_zeros(len(y), math.prod(grid)).scatter_add(1, index, values).unflatten(1, grid)

        counts = on_grid(present)
        values = on_grid(y * present) / counts.clamp_min(1)
        mask = values.any(1, keepdim=True)
        if not y.is_meta and may_be_set(mask & (counts == 0)):
            mask = mask & (counts > 0)
        if symbols is not None:
            tones = (index % grid[1]).unflatten(1, (grid[0], -1)).amax(1, keepdim=True).expand_as(symbols)
            symbols = symbols.new_zeros(*symbols.shape[:2], grid[1]).scatter_add(2, tones, symbols)
            symbols = torch.view_as_real(symbols[:: observation.ports])
        beams = None if beams is None else torch.view_as_real(beams.to(y.dtype).resolve_conj())
        noise_var = torch.zeros_like(interval) if observation.noise_var is None else observation.noise_var
        return Sounding(torch.view_as_real(values), mask, noise_var, interval, beams, symbols)

    def _layout(self, state: TwinState) -> Layout:
        return layout_of(*state.layout, state.unit.dtype, state.unit.device)

    def _memory(self, state: TwinState, layout: Layout) -> Memory:
        """Any other belief than our own is a map: a sounding of every tone, with its variance for noise."""
        if isinstance(state.belief, UnrolledBelief) and state.belief.layout is layout:
            return state.belief.memory
        memory = Memory.cold(len(state.unit), layout, self.controller.hidden)
        if not may_be_set(state.started):
            return memory
        channel, variance = state.on_grid()
        noise_var = positive(variance.mean((1, 2)))
        mapped = Sounding(
            torch.view_as_real(channel), channel.any(1, keepdim=True), noise_var, torch.ones_like(noise_var)
        )
        memory = step(memory, layout, mapped, self.controller, self.update, None, is_map=True).memory
        return memory._replace(heard=memory.heard / 2, exposure=memory.exposure / 2)

    def smooth(self, state: TwinState) -> Tensor:
        belief = state.belief
        if not isinstance(belief, UnrolledBelief) or not belief.window:
            return state.x_hat.unsqueeze(1)
        return to_bins(smoothed(belief.window, belief.layout, self.smoother))

    def extrapolate(self, state: TwinState, epochs: float) -> Belief:
        belief = state.belief
        if not isinstance(belief, UnrolledBelief):
            return super().extrapolate(state, epochs)
        epochs_on, c = torch.full_like(belief.memory.unit, epochs), self.controller.values(state.unit)
        return replace(belief, memory=later(belief.memory, epochs_on, c), answered=None)

    def at(self, states: Sequence[TwinState], times: np.ndarray, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        beliefs = [cast(UnrolledBelief, state.belief) for state in states]
        found = between.at([each.memory for each in beliefs], times, wanted, beliefs[0].layout)
        channels, variances = zip(*found, strict=True)
        return torch.stack(channels, 1), torch.stack(variances, 1)

    @property
    def chooses_beams(self) -> bool:
        return True

    @torch.no_grad()
    def choose_beams(self, state: TwinState, count: int, codebook: Tensor | None) -> Tensor:
        layout = self._layout(state)
        return choice.next_beams(self._memory(state, layout), layout, count, codebook)

    def bytes_per_trajectory(self, rows: int, bins: int, dense: bool, lag: int = 0) -> int:
        return 4 * 3 * bins * (600 + 200 * lag)
