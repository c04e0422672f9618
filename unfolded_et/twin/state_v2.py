"""Bring a state file of format version 2, with its records of jumps, chains and alignment, to version 3."""

from typing import Any

import numpy as np

SURE = 0.9  # the chance of the hypothesis that stands for what the old records had concluded
# Of each bank in version 3: how many hypotheses it has, and the one for a radio that jumps.
HYPOTHESES, JUMPY = (7, 11, 6, 6, 4), (6, 8, 3, 5, 3)
FREQUENT_JUMPS, WIDE_JITTER = 0.1, 1.0

Node = dict[str, Any]


def migrated(header: Node, arrays: dict[str, np.ndarray]) -> Node:
    """The header in version 3. `arrays` gains what that version spells out."""
    state = header["state"]["fields"]
    zeros = np.zeros_like(arrays[state["unit"]["array"]])

    def read(part: Node, name: str) -> np.ndarray:
        return arrays[part["fields"][name]["array"]]

    def written(name: str, array: np.ndarray) -> Node:
        arrays[name] = array if array.dtype == bool else array.astype(zeros.dtype)
        return {"array": name}

    # Newest first: each sounding's timing and gains. And by bank, whether the radio was known to jump.
    alignment, receiver, belief = state.pop("alignment", None), state.pop("receiver", None), state["belief"]
    timing = [arrays[record["fields"].pop("timing")["array"]] for record in reversed(state["window"])]
    gains, jumpy = np.ones((len(zeros), 1, 1), complex), np.zeros((len(HYPOTHESES), len(zeros)), bool)
    error, age, real = zeros[:, None], None, np.ones((len(zeros), 1), bool)
    if alignment:
        timing = timing or [read(alignment, "timing")]
        state["phase_jitter"] = alignment["fields"]["phase_jitter"]
        jumpy[:2] = read(alignment, "phase_jitter") > WIDE_JITTER, read(alignment, "jump_rate") > FREQUENT_JUMPS
    if receiver:
        gains, error = read(receiver, "gains")[:, ::-1], read(receiver, "error")
        jumpy[[3, 4, 2]] = read(receiver["fields"]["chains"], "jumpy").T
    if belief["part"] == "spectral":
        own, window = belief["fields"], belief["fields"]["link"]["fields"]["window"]
        jumpy[:2], age = read(own.pop("jumps"), "evidence").T > 0, read(window, "age")
        own["audit"] = written("audit", zeros)
        own["slack"] = written("slack", np.zeros_like(read(belief, "error")))
        window["fields"]["level"] = written("level", np.zeros((*age.shape, read(belief, "error").shape[1])))
        real = read(window, "noise") > 0  # a joined state pads its shorter windows
        del own["interval"]
    elif not (alignment or receiver):
        return header

    kept = max(len(timing), gains.shape[1], 0 if age is None else age.shape[1])
    gains = np.pad(gains, ((0, 0), (0, kept - gains.shape[1]), (0, 0)), "edge")
    gains = np.where(gains == 0, 1, gains)
    # Chains that turned did so by quarter turns or anyhow, and either way this is the phase that they shared.
    alike = np.isclose(gains, gains[..., :1]).all(-1, keepdims=True)
    shared = np.where(alike, np.angle(gains[..., :1]), np.angle(((gains / abs(gains)) ** 4).sum(-1, keepdims=True)) / 4)
    common = np.exp(np.log(abs(gains)).mean(-1, keepdims=True) + 1j * shared)
    own = np.where(np.isclose(gains, common), 0, np.log(gains / common))[..., : gains.shape[-1] * (gains.shape[-1] > 1)]
    frames = np.zeros((len(zeros), kept, 3 + 2 * own.shape[-1]))
    frames[..., 0], frames[..., 2] = np.angle(common[..., 0]), np.log(np.abs(common[..., 0]))
    frames[..., 3::2], frames[..., 4::2] = own.imag, own.real
    if timing:
        frames[..., 1] = np.pad(np.stack(timing, 1), ((0, 0), (0, kept - len(timing))), "edge")
    if age is None or age.shape[1] < kept:
        age = zeros[:, None] + np.arange(kept)
    jumpy[0] |= jumpy[3]
    chances = [
        written(f"chances.{n}", SURE * np.eye(hypotheses)[jumps * wide] + (1 - SURE) / hypotheses)
        for n, (hypotheses, wide, jumps) in enumerate(zip(HYPOTHESES, JUMPY, jumpy, strict=True))
    ]
    heard = arrays[state["started"]["array"]][:, None] & np.pad(real, ((0, 0), (0, kept - real.shape[1])), "edge")
    parts = {"frames": frames, "age": age, "heard": heard, "error": error}
    parts |= {"misfit": zeros, "loudness": np.zeros((len(zeros), 2)), "loud": zeros[:, None]}
    fields = {name: written(name, array) for name, array in parts.items()}
    state["receiver"] = {"part": "synchroniser", "fields": fields | {"chances": chances}}
    return header
