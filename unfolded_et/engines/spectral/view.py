"""What one sounding hears of a link, and which of a radio's ways that hides."""

from enum import Enum

from torch import Tensor

from unfolded_et.engines.spectral.system import WindowSystem
from unfolded_et.radio.syncs import GAIN, PHASE
from unfolded_et.radio.wander import ANY_PHASE, BANKS
from unfolded_et.sensing.tensors import may_be_set

View = Enum("View", "WHOLE SUB_BANDS BEAMS")


def view_of(system: WindowSystem) -> View:
    if system.soundings <= 1:
        return View.WHOLE
    beams = system.window.beams
    changing = (beams != beams[:, :1]).flatten(2).any(-1) & system.live
    return View.BEAMS if may_be_set(changing) else View.SUB_BANDS


def barred(parameter: int, like: Tensor, view: View) -> Tensor | float:
    """Minus infinity [J] for the hypotheses that soundings with this `view` cannot tell from the channel.

    Nothing would tie the gains of one sub-band to another's, if they could walk apart. Beams share no paths that the
    model knows of, so the same holds for their phases, and a beam's gain is its own power.
    """
    hypotheses = BANKS[parameter].like(like)
    still = (hypotheses.variance == 0) & (hypotheses.rate_variance == 0)
    if parameter == GAIN and view != View.WHOLE:
        return (still | hypotheses.scatters & (view == View.SUB_BANDS)).to(like).log()
    if parameter == PHASE and view == View.BEAMS:
        return (still | (hypotheses.variance == ANY_PHASE)).to(like).log()
    return 0.0
