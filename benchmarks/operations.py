"""Count the operations that a settled `step` launches on an accelerator, and the host's waits, on the stand-in."""

import argparse
from collections import Counter

import torch

import unfolded_et as et
from benchmarks.devices import fading
from benchmarks.speed import CASES
from benchmarks.standin import DEVICE, StandIn
from unfolded_et.channels.radio import read_radio
from unfolded_et.channels.sounding import Sounding
from unfolded_et.sensing.grid import Grid
from unfolded_et.twin.parts import map_tensors

SETTLED, COUNTED = 18, 12  # epochs; in twelve, all that is done now and then has its turn
LINKS = {
    "comb": ("learned", (4, 288), CASES["comb"].sounding),
    "hops": ("learned", (32, 64), CASES["hops"].sounding),
    "scattered": ("learned", (16, 8), Sounding(kind="random")),
    "paper": ("paper", (16, 8), Sounding()),
}


def counted(model: str, grid: Grid, sounding: Sounding, radio: str, batch: int) -> list[StandIn]:
    """Of each epoch."""
    links = fading(max(batch, 2), SETTLED + COUNTED, grid, torch.cfloat)
    pilots, tracker = links.through(read_radio(radio), sounding, 0, slice(batch))[1], et.load(model)
    state, counts = tracker.follow(None, SETTLED, lambda t, _: pilots.epoch(t)).state, []
    with StandIn():
        tracker, (state, pilots) = tracker.to(DEVICE), map_tensors(lambda part: part.to(DEVICE), (state, pilots))
    for t in range(SETTLED, SETTLED + COUNTED):
        with StandIn(by_function=True) as count:
            state = tracker.step(state, **pilots.epoch(t)._asdict())
        counts.append(count)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.operations", description=__doc__)
    parser.add_argument("links", nargs="+", choices=LINKS)
    parser.add_argument("--radio", default="ideal", help="default: %(default)s")
    parser.add_argument("--batch", type=int, default=1, help="default: %(default)s")
    parser.add_argument("--functions", type=int, default=12, help="how many to list (default: %(default)s)")
    arguments = parser.parse_args()
    for name in arguments.links:
        epochs = counted(*LINKS[name], arguments.radio, arguments.batch)
        for kind, counts in (("operations", [e.ops for e in epochs]), ("waits", [e.waits for e in epochs])):
            totals = [count.total() for count in counts]
            print(f"{name}: {sum(totals) / COUNTED:.0f} {kind} an epoch, from {min(totals)} to {max(totals)}")
            for function, count in sum(counts, Counter[str]()).most_common(arguments.functions):
                print(f"{count / COUNTED:8.1f}  {function}")


if __name__ == "__main__":
    main()
