"""The pattern that a link's pilots form. It is read on the host, so an accelerator waits for it."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_et.engines.spectral.template import template_of
from unfolded_et.engines.spectral.window import PilotWindow

REVISITS = 2.5  # how often the window should hold each sub-band
LONGEST = 48  # snapshots
REGULAR_SHARE = 0.85  # of the gaps between evenly spaced pilots have one of two sizes
NARROW_BAND = 16  # tones; on fewer, random pilots have so few sizes of gap too


@dataclass(frozen=True, eq=False)
class Layout:
    """A window's soundings as shifts of one template of tones, and the indices that follow from that."""

    template: tuple[int, ...]
    cuts: tuple[int, ...]  # the places in it at which another segment begins
    whole_rows: bool  # in every segment of every snapshot, each row is empty or full
    all_rows: bool  # and either all are empty or none
    turns: float  # how many soundings it takes to hear every sub-band
    stride: int  # the largest number that divides every distance between two tones heard
    offsets: Tensor  # [O] those that occur
    tones: Tensor  # [B, W, 1, M] each snapshot's; the template may overhang the band
    ages: Tensor  # [W]
    lags: Tensor  # the distinct times between two snapshots
    shifts: tuple[int, ...]  # the J distinct distances between two offsets, ascending
    pairs: Tensor  # [B W W] for two snapshots, their row in a table [B, lag, shift]
    to_offsets: Tensor  # [B, O, W] the shift from each offset to each snapshot

    @property
    def fixed(self) -> bool:
        """Whether all soundings lie on the same tones."""
        return len(self.offsets) == 1 and not self.cuts

    def on_template(self, snapshots: Tensor) -> Tensor:
        """[B,W,R,L] -> [B,W,R,M], for as many of the newest snapshots as are given."""
        tones, band = self.tones[:, : snapshots.shape[1]], snapshots.shape[-1]
        gathered = snapshots.gather(-1, tones.clamp_max(band - 1).expand(-1, -1, snapshots.shape[2], -1))
        return gathered * (tones < band)


def soundings_of(window: PilotWindow, layout: Layout) -> float:
    """How many it takes to hear every sub-band and beam."""
    if not window.has_beams:
        return layout.turns
    return layout.turns * window.beams.shape[-1] / int(window.heard[:, :2].any(-1).sum(-1).max().clamp_min(1))


def shortened(window: PilotWindow, epochs: int, least: int, beams: int) -> tuple[PilotWindow, Layout]:
    """What is worth keeping of a `window` after so many `epochs`: at `least` so many snapshots, and `beams`."""
    layout, snapshots = layout_of(window), window.age.shape[1]
    if soundings_of(window, layout) <= epochs < snapshots - 1:
        # Snapshots from before the first sounding are a map's, and real pilots have replaced them by this time.
        window = window.without(torch.arange(snapshots, device=window.age.device) > epochs)
        layout = layout_of(window)
    if len(kept := _snapshots_kept(window, layout, least)) == snapshots:
        return window, layout
    window = window.only(kept).trimmed(beams)
    return window, layout_of(window)


def _snapshots_kept(window: PilotWindow, layout: Layout, least: int) -> tuple[int, ...]:
    """The `least` newest, and enough others to see each sub-band and beam more than twice, which tells its Doppler.

    Where they are too many, repetitions go first.
    """
    snapshots = window.age.shape[1]
    needed = max(least, min(int(REVISITS * soundings_of(window, layout)) + 1, LONGEST))
    if snapshots <= least or window.has_beams or (layout.fixed and layout.all_rows):
        return tuple(range(min(snapshots, needed)))
    heard = window.heard[0, :, :1] if layout.all_rows else window.heard[0]
    return _kept(heard.numpy(force=True), least, needed, layout.whole_rows)


def _kept(heard: np.ndarray, least: int, needed: int, whole: bool) -> tuple[int, ...]:
    """Of one link's snapshots [W,R,L]. Unless rows are `whole`, one stays only if its pilots are mostly its own."""
    heard, snapshot = heard.reshape(len(heard), -1), np.arange(len(heard))
    visit = np.append(True, (heard[1:] != heard[:-1]).any(-1)) & heard.any(-1)
    rare = (heard & (np.cumsum(heard & visit[:, None], 0) <= (int(REVISITS) if whole else 1))).sum(-1)
    wanted = (snapshot < needed) | (visit & (rare > 0 if whole else 2 * rare > heard.sum(-1)))
    order = np.argsort(~(visit | (snapshot < least)), kind="stable")
    return tuple(np.sort(order[wanted[order]][: max(least, LONGEST)]).tolist())


def layout_of(window: PilotWindow) -> Layout:
    """Of links that are `alike`."""
    heard, age = window.heard.numpy(force=True), window.age
    sounded = heard.any(2)
    counts = int(np.count_nonzero(heard)), int((heard.any(-1).sum(-1) * sounded.sum(-1)).sum()), heard.shape[2]
    return _layout(sounded.tobytes(), sounded.shape, counts, tuple(age.amax(0).tolist()), age.dtype, age.device)


def alike(window: PilotWindow, heard: Tensor | None = None, interval: Tensor | None = None) -> list[list[int]]:
    """The links in groups that share one layout, and so can be solved together without affecting each other.

    A sounding `heard` [B,R,L] may follow the `window`, an `interval` [B] later.
    """
    parts = [part for part in (window.heard, window.age, heard, interval) if part is not None]
    if len(window.age) == 1 or all(torch.equal(part[1:], part[:-1]) for part in parts):
        return [list(range(len(window.age)))]
    groups: dict[Hashable, list[int]] = {}
    links = zip(*(part.numpy(force=True) for part in parts), strict=True)
    for number, (snapshots, ages, *following) in enumerate(links):
        sounded = np.concatenate([each.reshape(-1, *each.shape[-2:]).any(1) for each in (snapshots, *following[:1])])
        rows = [each.sum(-1) for each in (snapshots, *following[:1])]
        # Links on one comb may lose different packets. Any other difference could change which snapshots are kept.
        on_one_comb = not window.has_beams and all(np.isin(each, (0, sounded.any(0).sum())).all() for each in rows)
        if on_one_comb and all((each == each[..., :1]).all() for each in rows):
            pattern = [sounded.any(0), *(each.any() for each in rows)]
        else:
            pattern = [snapshots, *following[:1]]
        groups.setdefault(tuple(each.tobytes() for each in (ages, *following[1:], *pattern)), []).append(number)
    return list(groups.values())


@lru_cache(256)  # patterns repeat
def _layout(
    pattern: bytes,
    shape: tuple[int, ...],
    counts: tuple[int, int, int],
    ages: tuple[float, ...],
    real: torch.dtype,
    device: torch.device,
) -> Layout:
    pilots, row_tones, rows_per_snapshot = counts
    sounded = np.frombuffer(pattern, bool).reshape(shape)
    template, starts, cuts = template_of(sounded.reshape(-1, shape[-1]))
    starts, anywhere = starts.reshape(shape[:2]), np.flatnonzero(sounded.any((0, 1)))
    tones = starts[..., None] + template
    on_template = np.take_along_axis(sounded, tones.clip(max=shape[-1] - 1), -1) & (tones < shape[-1])
    segments = np.add.reduceat(on_template, (0, *cuts), -1, int)
    whole = ((segments == 0) | (segments == np.diff((0, *cuts, len(template))))).all()
    live, width = sounded.any(-1).sum(), int(sounded.sum())
    offsets, age = np.unique(starts), np.array(ages)
    shifts = np.unique(offsets[:, None] - offsets)
    lags, lag_of = np.unique((age - age[:, None]).round(4), return_inverse=True)
    rows = np.arange(len(starts))[:, None, None] * len(lags) + lag_of.reshape(len(age), -1)
    pairs = rows * len(shifts) + shifts.searchsorted(starts[:, :, None] - starts[:, None])

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(device, real if array.dtype.kind == "f" else torch.int64)

    return Layout(
        template=tuple(template.tolist()),
        cuts=cuts,
        whole_rows=bool(whole) and pilots == row_tones,
        all_rows=bool(whole) and pilots == width * rows_per_snapshot,
        turns=len(offsets) * (float(live * len(template) / width) if cuts else 1),
        stride=max(int(np.gcd.reduce(anywhere - anywhere[:1])), 1),
        offsets=tensor(offsets),
        tones=tensor(tones[:, :, None]),
        ages=tensor(age),
        lags=tensor(lags),
        shifts=tuple(shifts.tolist()),
        pairs=tensor(pairs.ravel()),
        to_offsets=tensor(shifts.searchsorted(starts[:, None] - offsets[:, None])),
    )


def usual_gaps(heard: Tensor) -> Tensor:
    """The median distance [B] between an antenna's neighbouring pilots in `heard` [B,A,L]; one if there is none."""

    def median(link: np.ndarray) -> int:
        gaps = np.sort(_gaps(link))
        return int(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 1

    return torch.tensor([median(link) for link in heard.numpy(force=True)], device=heard.device)


def is_regular(heard: Tensor) -> bool:
    """Whether in `heard` [B,A,L] several antennas all hear the same tones, or the pilots are evenly spaced."""
    links = heard.numpy(force=True)
    antennas, tones = links.shape[1:]
    if tones == 1 or not links.any():
        return False
    if antennas > 1 and (links == links[:, :1]).all():
        return True
    gaps = np.sort(np.bincount(_gaps(links.reshape(-1, tones))))
    commonest = gaps[-2:] if tones >= NARROW_BAND else gaps[-1:] * (antennas == 1)
    return bool(commonest.sum() >= REGULAR_SHARE * gaps.sum()) if len(gaps) else antennas == 1


def _gaps(rows: np.ndarray) -> np.ndarray:
    """Between the neighbouring pilots of each of the `rows` [R,L]."""
    row, tone = rows.nonzero()
    return np.diff(tone)[np.diff(row) == 0]
