"""Let a tracker choose the beams that sound a true channel."""

from unfolded_et.channels.simulator import Trajectories
from unfolded_et.channels.sounding import resounded, whole
from unfolded_et.sensing.beams import dft_codebook
from unfolded_et.twin.inputs import Observation
from unfolded_et.twin.state import TwinState
from unfolded_et.twin.track import Track
from unfolded_et.twin.tracker import Tracker


def track_choosing(
    tracker: Tracker, truth: Trajectories, sweep: Observation, lag: int = 0
) -> tuple[Track, Observation]:
    """The results and the pilots, where the tracker's own beams replace those of the `sweep` after the first epoch.

    They come from the same codebook and meet the same noise, and hear the same interference from their own directions.
    """
    x, heard = truth.x.to(sweep.y), list[Observation]()
    on_air = x if truth.interference is None else x + truth.interference.to(x)
    codebook = dft_codebook(truth.array or truth.grid[:1], x)

    def pilots_for(t: int, state: TwinState | None) -> Observation:
        pilots = sweep.epoch(t)
        assert pilots.beams is not None
        if t > 0:
            pilots = resounded(pilots, on_air[:, t], beams=tracker.next_beams(state, pilots.beams.shape[-2], codebook))
        heard.append(pilots)
        return pilots

    start = None if truth.x0 is None else tracker.initial_state(truth.x0.to(x))
    return tracker.follow(start, x.shape[1], pilots_for, lag), whole(heard)
