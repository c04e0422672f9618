"""`simulate`: write channels and their pilots to a file."""

from pathlib import Path

import torch
from torch import Tensor

from unfolded_et.experiments.scoring import sounded_chunks
from unfolded_et.experiments.scoring.closed_loop import track_choosing
from unfolded_et.experiments.source import Source
from unfolded_et.files.output_file import check_output, write_arrays
from unfolded_et.memory import require_memory
from unfolded_et.models.loading import load
from unfolded_et.sensing.grid import to_channel
from unfolded_et.tracking.inputs import Observation
from unfolded_et.tracking.parts import map_tensors

CHOOSER = "learned"


def simulate(source: Source, out: Path, with_pilots: bool = True) -> None:
    """Write `H`, which `compare` reads, and a pilot file's fields with the true bins `x`, which `estimate` reads."""
    check_output(out)
    truth = source.truth.received(source.radio, source.seed)
    arrays = {"H": to_channel(truth.x, truth.grid)}
    if with_pilots:
        size = 3 * source.sounding.stored_bytes(truth.x, truth.grid)
        require_memory(size, "this pilot file", "use fewer --trajectories, --pilot-kind random, or --channels-only")
        if source.sounding.kind == "chosen-beams":
            pilots = _chosen(source)
        else:
            _, pilots = source.truth.through(source.radio, source.sounding, source.seed)
        fields = {**pilots._asdict(), "x0": truth.x0, "x": truth.x}
        arrays |= {name: value for name, value in fields.items() if isinstance(value, Tensor)}
    layout = {
        "grid": truth.grid if with_pilots else None,
        "array": truth.array,
        "subcarrier_index": truth.subcarrier_index,
    }
    arrays |= {name: torch.tensor(numbers) for name, numbers in layout.items() if numbers}
    write_arrays(out, {name: value.numpy() for name, value in arrays.items()})
    print(f"{source}\nWrote {', '.join(arrays)} to {out}")


def _chosen(source: Source) -> Observation:
    print(f"The beams are chosen by {CHOOSER}.", flush=True)
    twin = load(CHOOSER)
    parts = sounded_chunks(source.truth, source.sounding, source.seed, {CHOOSER: twin}, radio=source.radio)
    return map_tensors(lambda *pieces: torch.cat(pieces), *(track_choosing(twin, *part)[1] for part in parts))
