"""Runs on the tracking protocol, each made once and shared by the experiments that need it."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_et.analysis.metrics import effective_rate, mrt_rate, nmse, support_f1
from unfolded_et.channels.sounding import whole
from unfolded_et.engines.twin import Twin
from unfolded_et.evaluation.scoring import Scores, score
from unfolded_et.evaluation.source import Source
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
        truth = self.source.truth
        return whole(self.source.sounding.epochs(truth.x, truth.grid, self.source.seed))

    def scores(self, method: str) -> Scores:
        if method not in self._scores:
            self._scores[method] = score(self.trackers[method], self.source.truth, self.pilots)
        return self._scores[method]

    def scores_of(self, x_hat: Tensor) -> Scores:
        """For estimates [B,T,N] that no tracker returns."""
        (x, _, grid), rows = self.source.truth, self.pilots.y.shape[-1]
        unknown = torch.full(x.shape[:2], math.nan)
        return Scores(
            nmse=nmse(x_hat, x),
            lagged_nmse=unknown,
            claimed_nmse=unknown,
            f1=support_f1(x_hat, x),
            rate=effective_rate(x_hat, x, rows),
            mrt_rate=mrt_rate(x_hat, x, rows, grid),
            decision=torch.full(x.shape[:2], UPDATE),
            seconds=unknown,
            example=x_hat[0],
        )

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
