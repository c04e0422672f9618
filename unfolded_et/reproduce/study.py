"""Runs on the tracking protocol, each made once and shared by the experiments that need it."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_et.engines.twin import Twin
from unfolded_et.evaluation.scoring import Scores, score
from unfolded_et.evaluation.scoring.truth import judged
from unfolded_et.evaluation.source import Source
from unfolded_et.models.kinds import describe
from unfolded_et.reproduce.calibration import fit_blockage_turn
from unfolded_et.reproduce.methods import METHODS, load_method
from unfolded_et.reproduce.plan import Plan
from unfolded_et.settings import as_mapping
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.state import UPDATE


class Windows(NamedTuple):
    """ET-ADMM's results on the window that ends at each epoch."""

    newest: Tensor  # [B, T, N]
    oldest: Tensor  # [B, T, N]
    complete: Tensor  # [B, T] it has its full length, and no refresh cuts it
    iterations: Tensor  # [B, T]
    converged: Tensor  # [B, T]


class Study:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.trackers = {name: load_method(name) for name in METHODS}
        self._scores: dict[str, Scores] = {}

    @cached_property
    def shipped_source(self) -> Source:
        """The protocol as every other command uses it."""
        plan = self.plan
        truth = plan.scenario.draw(plan.sizes.trajectories, plan.seed)
        return Source(truth, plan.protocol.sounding, plan.seed, {"sparse": as_mapping(plan.scenario)}, plan.scenario)

    @cached_property
    def source(self) -> Source:
        """The protocol with the blockage's phase turn that the paper's stale rows imply."""
        plan, shipped = self.plan, self.shipped_source
        spans = {"smooth": shipped.smooth_epochs(), self.blockage: shipped.blockage_epochs()}
        targets = [(epochs, plan.paper["tracking"][f"stale {span} NMSE (dB)"]) for span, epochs in spans.items()]
        count, seed = plan.sizes.calibration_trajectories, plan.protocol.tuning_seed
        scenario = fit_blockage_turn(plan.scenario, targets, count, seed)
        truth = scenario.draw(plan.sizes.trajectories, plan.seed)
        return replace(shipped, truth=truth, origin={"sparse": as_mapping(scenario)}, scenario=scenario)

    @property
    def blockage(self) -> str:
        """The blockage's epoch, as quantities name it."""
        return f"epoch-{self.plan.scenario.blockage_epochs[0]}"

    @cached_property
    def pilots(self) -> Observation:
        return self.source.truth.sounded(self.source.sounding, self.source.seed)

    def scores(self, method: str) -> Scores:
        if method not in self._scores:
            self._scores[method] = score(self.trackers[method], self.source.truth, self.pilots)
        return self._scores[method]

    def scores_of(self, x_hat: Tensor) -> Scores:
        """For estimates [B,T,N] that no tracker returns."""
        scores = judged(x_hat, torch.full(x_hat.shape, math.nan), self.source.truth, self.pilots, math.nan)
        return scores._replace(decision=torch.full(x_hat.shape[:2], UPDATE))

    def config(self, *methods: str) -> dict[str, Any]:
        """What it takes to run these again."""
        return self.source.resolved() | {"models": {name: describe(self.trackers[name]) for name in methods}}

    @cached_property
    def windows(self) -> Windows:
        twin, truth, lag = self.trackers["uet-fista"], self.source.truth, self.plan.sizes.lag
        assert isinstance(twin, Twin) and truth.x0 is not None
        state, rows = twin.initial_state(truth.x0), []
        for t in range(truth.x.shape[1]):
            state = twin.observe(state, self.pilots.epoch(t), lag)
            smoothed, report = twin.smoother(state)
            complete = (state.age >= lag) & (t >= lag)
            rows.append((smoothed[:, -1], smoothed[:, 0], complete, report.iterations, report.converged))
        return Windows._make(torch.stack(column, 1) for column in zip(*rows, strict=True))
