"""802.11n and ac turn parts of a wide band by fixed angles, which many receivers leave in the channel that they log.

No path explains such a step, so it costs every model that ties tones together.
"""

from pathlib import Path

import numpy as np

from unfolded_et.settings import require

# By width in MHz: the tones at which the standard's "tone rotation" changes, and by what factor.
# Some receivers log the quarter turn with the opposite sign.
STEPS: dict[int, dict[int, complex]] = {
    20: {},
    40: {0: 1j},
    -40: {0: -1j},
    80: {-64: -1},
    160: {-192: -1, 0: -1, 64: -1},
}
USED = {40: [(2, 58)], 80: [(2, 122)], 160: [(6, 126), (130, 250)]}  # tones on either side of the carrier
TONES_PER_MHZ = 3.2
ROWS, REACH, FEWEST = 256, 48, 4  # `takes_steps` reads so many soundings, and at most and at least so far from a step
DELAYS, LOADING = 128, 0.01  # of the spectrum that ties a step's two sides together
NEAR = 0.5  # radians
LEAST_TIE = 0.4  # the correlation of neighbouring tones, below which any step may come about
EVIDENCE = 0.3  # in nats a sounding. It is not summed, since a still channel only repeats itself


def shown_width(channels: np.ndarray, tones: np.ndarray | None) -> int | None:
    """The width whose turns the `channels` [B,T,A,K] show. They have zeros where nothing was heard."""
    for width in filter(STEPS.get, STEPS):
        numbers = _numbers(width, channels.shape[-1], tones)
        if numbers is not None and takes_steps(channels, numbers, STEPS[width]):
            return width
    return None


def turns_of(path: Path, width: int | None, columns: int, tones: np.ndarray | None) -> np.ndarray | None:
    """The factors [K] by which a band of that `width` is turned, if it is."""
    if width is None:
        return None
    require(width in STEPS, f"--wifi-turns is {width}; give the width in MHz: 20, 40, 80 or 160, or -40")
    if not STEPS[width]:
        return None
    numbers = _numbers(width, columns, tones)
    way_out = "check the width, or add subcarrier_index, counted from the carrier"
    require(numbers is not None, f"{path}: its {columns} tones are no band of {abs(width)} MHz; {way_out}")
    assert numbers is not None
    turns = np.prod([np.where(numbers >= tone, step, 1) for tone, step in STEPS[width].items()], 0)
    return np.asarray(turns, np.complex64)


def turned_bins(values: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Complex `values` [..., N] in the angle-delay bins once the tones are turned. Real ones spread as powers do."""
    is_power = not np.iscomplexobj(values)
    factors = np.fft.fft(abs(np.fft.ifft(turns.astype(complex))) ** 2) if is_power else turns
    turned = np.fft.ifft(np.fft.fft(values.reshape(-1, len(turns))) * factors).reshape(values.shape)
    return np.asarray(turned.real.clip(values.min(), values.max()) if is_power else turned, values.dtype)


def _numbers(width: int, columns: int, tones: np.ndarray | None) -> np.ndarray | None:
    """Each column's tone from the carrier, if the columns can be such a band: all of its FFT, or its used tones."""
    size = round(TONES_PER_MHZ * abs(width))
    if tones is not None:
        return tones if -size / 2 <= tones.min() < -size / 4 and size / 4 < tones.max() <= size / 2 else None
    if columns == size:
        return np.arange(size) - size // 2
    upper = np.concatenate([np.arange(first, last + 1) for first, last in USED[abs(width)]])
    return np.concatenate([-upper[::-1], upper]) if columns == 2 * len(upper) else None


def takes_steps(channels: np.ndarray, numbers: np.ndarray, steps: dict[int, complex]) -> bool:
    """Whether the phase takes these `steps`, and the paths on either side of each leave no doubt of it."""
    rows = channels.reshape(-1, len(numbers))
    rows = rows[rows.any(-1)]
    rows, order = rows[:: 1 + len(rows) // ROWS].astype(complex), numbers.argsort()
    heard = order[2 * np.count_nonzero(rows, 0)[order] > len(rows)]
    for tone, step in steps.items():
        near = heard[abs(numbers[heard] - tone + 0.5) < REACH]
        below = int(numbers[near].searchsorted(tone))
        if not FEWEST <= below <= len(near) - FEWEST:
            return False
        found = _step(rows[:, near], numbers[near], below)
        if abs(found) < EVIDENCE or abs(np.angle(found / step)) > NEAR:
            return False
    return True


def _step(rows: np.ndarray, tones: np.ndarray, below: int) -> complex:
    """The likeliest turn of the `rows` [R,M] after so many `tones` [M]. Its size is the likelihood's curvature.

    A fade may turn a channel's own phase by any angle, so the two sides' delay spectrum says what to expect.
    """
    comb = np.bincount(gaps := np.diff(tones)).argmax()
    rows = rows / np.maximum(abs(rows).max(-1, keepdims=True), np.finfo(float).tiny)
    pairs, power = (rows[:, 1:] * rows[:, :-1].conj())[:, gaps == comb].mean(-1), (abs(rows) ** 2).mean(-1).sum()
    if abs(pairs).sum() < LEAST_TIE * power:
        return 0
    rows = rows * np.exp(-1j * np.outer(np.angle(pairs) / comb, tones))
    paths, spectrum = np.exp(2j * np.pi * np.outer(tones, np.fft.fftfreq(DELAYS, comb))), np.zeros(DELAYS)
    for side in (slice(below), slice(below, None)):
        taper = np.sin(np.pi * (tones[side] - tones[side][0] + comb) / (np.ptp(tones[side]) + 2 * comb))
        spectrum += (abs((rows[:, side] * taper) @ paths[side].conj()) ** 2).sum(0)
    covariance = (paths * spectrum / spectrum.sum()) @ paths.conj().T + LOADING * np.eye(len(tones))
    tie = -np.linalg.inv(covariance)[:below, below:]
    return complex(((rows[:, :below].conj() @ tie) * rows[:, below:]).sum() / power)
