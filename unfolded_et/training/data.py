"""The Lightning data module."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from unfolded_et.channels.simulator import Trajectories
from unfolded_et.evaluation.flags import listed_columns
from unfolded_et.evaluation.recording import Recording
from unfolded_et.files.pilot_file import holds_only_pilots
from unfolded_et.settings import require, require_within
from unfolded_et.training.batches import AnySource, Batch, Conditions, draw_batch
from unfolded_et.training.pilot_source import PilotBatch, PilotSource
from unfolded_et.training.sources import FileSource, SimulatorSource, SionnaSource, Split
from unfolded_et.training.wideband import WidebandSource

STREAMS = {"fit": 0, "validate": 1, "test": 2}


class TrajectoryData(LightningDataModule):
    """A weighted mix of channel sources, sounded afresh for every batch."""

    def __init__(
        self,
        simulator: list[SimulatorSource] | None = None,
        sionna: list[SionnaSource] | None = None,
        files: list[str] | None = None,
        axes: str | None = None,
        variable: str | None = None,
        file_weight: float = 1.0,
        file_held_share: float = 0.1,
        conditions: Conditions = Conditions(),  # noqa: B008 (frozen)
        batch_size: int = 16,
        trajectory_epochs: int = 40,
        batches: int = 50,
        held_trajectories: int = 24,
        seed: int = 0,
        wideband: list[WidebandSource] | None = None,
        pilot_files: list[str] | None = None,
        skip_columns: str | list[int] | None = None,
        wifi_turns: int | None = None,
    ) -> None:
        """
        Args:
            simulator: Sparse on-grid sources.
            sionna: 3GPP sources; they need the `sionna` extra.
            files: Channel files, split by trajectory; or folders or patterns of them, split by file.
            axes: Their axes, as in `unfolded-et compare`.
            variable: The array to read in them.
            file_weight: Each file's weight in the mix.
            file_held_share: The share of a file's trajectories kept for validation, and again for test.
            conditions: SNR, pilots, radios and receiver faults.
            batch_size: Trajectories per batch and process.
            trajectory_epochs: Channel epochs per training trajectory.
            batches: Batches per process between validations (one Lightning epoch).
            held_trajectories: The most trajectories per source in validation and test.
            seed: Of all data.
            wideband: 3GPP sources that give each batch a new array and band; they need the `sionna` extra.
            pilot_files: Files of which only the recorded pilots are used. One in `files` that has no H counts as such.
            skip_columns: Subcarriers of the channel files to leave out, as in `unfolded-et compare`.
            wifi_turns: Likewise.
        """
        super().__init__()
        self.simulator, self.sionna, self.files = simulator or [], sionna or [], files or []
        self.axes, self.variable, self.file_weight, self.file_held_share = axes, variable, file_weight, file_held_share
        listed = ",".join(map(str, skip_columns)) or "none" if isinstance(skip_columns, list) else skip_columns
        self.skip_columns, self.wifi_turns = None if listed is None else listed_columns(listed), wifi_turns
        self.conditions, self.batch_size, self.trajectory_epochs = conditions, batch_size, trajectory_epochs
        self.batches, self.held_trajectories, self.seed = batches, held_trajectories, seed
        require_within(self, 1, math.inf, "batch_size", "trajectory_epochs", "batches", "held_trajectories")
        require_within(self, 0, 0.5, "file_held_share", strict=True)
        require_within(self, 0, math.inf, "seed")
        ports, kinds = conditions.ports, {*conditions.pilot_kinds, *(k for s in wideband or [] for k in s.pilot_kinds)}
        require(batch_size % ports == 0, f"batch_size is {batch_size}; give a multiple of the {ports} ports")
        require(ports == 1 or "srs" in kinds, "ports share srs pilots; add --data.conditions.pilot_kinds '[srs]'")
        self.radio = conditions.nominal_radio
        self.sources: list[tuple[AnySource, float]] = [(s, s.weight) for s in self.simulator]
        self.sources += [(s, s.weight) for s in self.sionna]
        self.sources += [(s, s.weight) for s in wideband or []]
        self.sources += [(self._file_source(Path(f)), file_weight) for f in self.files]
        self.sources += [
            (PilotSource(Path(f), variable, file_held_share, seed, wifi_turns), file_weight) for f in pilot_files or []
        ]
        require(len(self.sources) > 0, "there is no training data; add --data.files+=FILE, or a simulator source")
        require(min(weight for _, weight in self.sources) > 0, "a source has weight 0 or less; raise it or remove it")
        _name_apart([source for source, _ in self.sources if isinstance(source, FileSource | PilotSource)])
        names = [source.name for source, _ in self.sources]
        require(len(set(names)) == len(names), f"two sources share a name ({', '.join(names)}); rename one")
        self._held: dict[Split, dict[str, Trajectories | Recording]] = {}

    def _file_source(self, path: Path) -> FileSource | PilotSource:
        if self.axes is None and holds_only_pilots(path, self.variable):
            return PilotSource(path, self.variable, self.file_held_share, self.seed, self.wifi_turns)
        mending = self.skip_columns, self.wifi_turns
        return FileSource(path, self.axes, self.variable, self.file_held_share, self.seed, *mending)

    def batch(self, epoch: int, rank: int, index: int) -> Batch | PilotBatch:
        """Seeded by its arguments, so that every process has its own data and a resumed run repeats none."""
        rng = np.random.default_rng([self.seed, STREAMS["fit"], epoch, rank, index])
        return draw_batch(self.sources, self.batch_size, self.trajectory_epochs, self.conditions, rng)

    def held_back(self, split: Split) -> dict[str, Trajectories | Recording]:
        """Each source's validation or test trajectories, the same at every call."""
        if split not in self._held:
            rng = np.random.default_rng([self.seed, STREAMS[split]])
            held: dict[str, Trajectories | Recording] = {}
            for source, _ in self.sources:
                if isinstance(source, WidebandSource):
                    held |= source.held_back(
                        self.held_trajectories, self.conditions.nominal_snr_db, rng, self.conditions.ports
                    )
                else:
                    held[source.name] = source.held_back(split, self.held_trajectories, rng)
            self._held[split] = {
                name: self._as_sounded(name, links) if isinstance(links, Trajectories) else links
                for name, links in held.items()
            }
        return self._held[split]

    def _as_sounded(self, name: str, links: Trajectories) -> Trajectories:
        """With the radio, and in whole receivers."""
        count, ports = len(links.x), (links.sounding or self.conditions.nominal(links.x.shape[-1])).ports
        way_out = "raise --data.held_trajectories or --data.file_held_share"
        require(count >= ports, f"{name} holds back {count} trajectories, too few for {ports} ports; {way_out}")
        return replace(links.part(slice(count // ports * ports)), radio=self.radio)

    def train_dataloader(self) -> DataLoader[Batch | PilotBatch]:
        return DataLoader(_FreshBatches(self), batch_size=None, collate_fn=_unchanged)

    def val_dataloader(self) -> DataLoader[str]:
        return self._held_names("validate")

    def test_dataloader(self) -> DataLoader[str]:
        return self._held_names("test")

    def _held_names(self, split: Split) -> DataLoader[str]:
        names: Any = list(self.held_back(split))
        return DataLoader(names, batch_size=None)


def _name_apart(files: list[FileSource | PilotSource]) -> None:
    """Files of one name go by their paths, from the folder that holds them all."""
    for name in {file.name for file in files}:
        if len(alike := [file for file in files if file.name == name]) > 1:
            folder = os.path.commonpath([file.path.resolve().parent for file in alike])
            for file in alike:
                file.name = file.path.resolve().relative_to(folder).as_posix()


class _FreshBatches(Dataset[Batch | PilotBatch]):
    def __init__(self, data: TrajectoryData) -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.batches

    def __getitem__(self, index: int) -> Batch | PilotBatch:
        trainer = self.data.trainer
        assert trainer is not None
        # A run that resumes in mid-epoch counts `index` from zero again.
        return self.data.batch(trainer.current_epoch, trainer.global_rank, trainer.fit_loop.epoch_loop.batch_idx + 1)


def _unchanged(batch: Any) -> Any:
    return batch
