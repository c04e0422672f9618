"""`simulate`: sound channels, and return or write them with their pilots."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_et.evaluation.flags import Channels, given_flags
from unfolded_et.evaluation.scoring import sounded_chunks
from unfolded_et.evaluation.scoring.closed_loop import track_choosing
from unfolded_et.evaluation.source import Source, open_source
from unfolded_et.files.output_file import check_output, write_arrays
from unfolded_et.host import own_settings
from unfolded_et.memory import require_memory
from unfolded_et.models.loading import load
from unfolded_et.models.own import as_keywords
from unfolded_et.sensing.grid import to_channel
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.parts import map_tensors

CHOOSER = "learned"


@own_settings
def simulate(
    channels: Channels = None,
    out: str | os.PathLike[str] | None = None,
    *,
    channels_only: bool = False,
    verbose: bool = False,
    **flags: Any,
) -> tuple[dict[str, Any], Tensor]:
    """The pilots that `compare` gives its models, for `model(**pilots)`, and the channel [B,T,A,K] as received.

    Args:
        channels: An array [B,T,A,K], a channel file or a protocol's name. None is the paper's protocol.
        out: A .npz or .mat file to write, which `compare` and `estimate` both read.
        verbose: Print what the command prints.
        flags: Like `channels_only`, those of `unfolded-et simulate`, such as pilot_kind="srs", comb=2, snr=10.
    """
    if out is not None:
        check_output(Path(out))
    source = open_source(channels, **given_flags(flags))
    truth = source.truth.received(source.radio, source.seed)
    channel, pilots = to_channel(truth.x, truth.grid), {} if channels_only else as_keywords(_pilots(source), truth.x0)
    lines = [f"The beams are chosen by {CHOOSER}."] * (source.sounding.kind == "chosen-beams" and not channels_only)
    lines.append(str(source))
    if out is not None:
        layout = {"array": truth.array, "subcarrier_index": truth.subcarrier_index}
        fields = {"H": channel, **pilots, "x": None if channels_only else truth.x, **layout}
        arrays = {name: np.asarray(value) for name, value in fields.items() if value is not None}
        write_arrays(Path(out), arrays)
        lines.append(f"Wrote {', '.join(arrays)} to {out}")
    if verbose:
        print("\n".join(lines))
    return pilots, channel


def _pilots(source: Source) -> Observation:
    size = 3 * source.sounding.stored_bytes(source.truth.x, source.truth.grid)
    require_memory(size, "this pilot file", "use fewer --trajectories, --pilot-kind random, or --channels-only")
    if source.sounding.kind != "chosen-beams":
        return source.truth.through(source.radio, source.sounding, source.seed)[1]
    twin = load(CHOOSER)
    parts = sounded_chunks(source.truth, source.sounding, source.seed, {CHOOSER: twin}, radio=source.radio)
    return map_tensors(lambda *pieces: torch.cat(pieces), *(track_choosing(twin, *part)[1] for part in parts))
