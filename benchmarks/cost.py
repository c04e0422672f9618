"""The arithmetic and the weights that an epoch of each twin uses, and how the memory of `unrolled` grows."""

import math
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_et as et
from benchmarks.devices import fading
from benchmarks.speed import CASES
from benchmarks.timing import apart, peak_gb
from unfolded_et.channels.radio import IDEAL
from unfolded_et.channels.sounding import Sounding
from unfolded_et.evaluation.reports.console import print_table
from unfolded_et.sensing.grid import Grid
from unfolded_et.twin.parts import contents

EPOCHS = 24
TWINS = "unrolled", "learned", "learned-scalars", "paper"
PILOTS = {
    "4 x 288, comb 2": ((4, 288), CASES["comb"].sounding),
    "32 x 64, 4 hops": ((32, 64), CASES["hops"].sounding),
    "64 x 24, 8 beams": ((64, 24), CASES["swept"].sounding),
    "4 x 64, 68 scattered": ((4, 64), Sounding(kind="random")),
    "16 x 8, 34 Gaussian": ((16, 8), Sounding()),
}
GROWN = (48, 4, 288), (480, 4, 288), (1, 4, 3276), (1, 4, 32760), (1, 32, 816), (1, 32, 8160)
PRODUCTS = "mm", "bmm", "addmm", "baddbmm", "mv", "dot", "vdot"
CUBIC = {"linalg_cholesky_ex": 1 / 3, "linalg_inv_ex": 2, "_linalg_eigh": 9, "_linalg_solve_ex": 2 / 3}


class Counter(TorchDispatchMode):
    """Real operations, by the textbook's counts. torch's own counter knows only real products."""

    def __init__(self) -> None:
        super().__init__()
        self.flops, self.read = 0.0, set[int]()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        given = [
            part for part in contents(*(tuple(a) if isinstance(a, list) else a for a in args)) if torch.is_tensor(part)
        ]
        self.read |= {part.data_ptr() for part in given}
        if not given:
            return result
        first, each = given[0], 4 if given[-1].is_complex() else 1
        if name in PRODUCTS:
            self.flops += 2 * each * result.numel() * given[-2].shape[-1]
        elif name.startswith("_fft"):
            self.flops += 5 * result.numel() * sum(math.log2(result.shape[axis]) for axis in args[1])
        elif name in CUBIC:
            self.flops += each * CUBIC[name] * first.numel() * first.shape[-1]
        elif name == "linalg_solve_triangular":
            self.flops += each * result.numel() * first.shape[-1]
        elif torch.Tag.pointwise in op.tags and torch.is_tensor(result):
            self.flops += each * result.numel()
        elif torch.Tag.reduction in op.tags:
            self.flops += (1 + first.is_complex()) * first.numel()
        return result


def cost(model: str, grid: Grid, sounding: Sounding) -> str:
    """MFLOP in the mean over a link's first epochs, and the weights that any of them reads."""
    twin, (_, pilots) = et.load(model), fading(2, EPOCHS, grid, torch.cfloat).through(IDEAL, sounding, 0, slice(1))
    try:
        with Counter() as counter:
            twin(**pilots._asdict())
    except et.InputError:
        return ""
    weights = sum(part.numel() for part in twin.parameters() if part.data_ptr() in counter.read and part.any())
    return f"{counter.flops / EPOCHS / 1e6:.3g}; {weights:,}"


def _grown_gb(links: int, antennas: int, tones: int) -> float:
    twin, y = et.load("unrolled"), torch.randn(links, 2, antennas, tones // 2, dtype=torch.cfloat)
    before = peak_gb()
    twin(y, tones=torch.arange(0, tones, 2), grid=(antennas, tones))
    return peak_gb() - before


def main() -> None:
    torch.set_num_threads(1)
    rows = [{"pilots": name} | {twin: cost(twin, *case) for twin in TWINS} for name, case in PILOTS.items()]
    print_table(rows)
    print("MFLOP an epoch; learned weights in use.")
    grown = {" x ".join(map(str, size)): apart(_grown_gb, *size) for size in GROWN}
    print_table([{"links x antennas x tones": size, "GB": f"{used:.2f}"} for size, used in grown.items()])


if __name__ == "__main__":
    main()
