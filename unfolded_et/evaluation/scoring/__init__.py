"""Judge models: against the truth, on withheld pilots, or by their own forecasts."""

from unfolded_et.evaluation.scoring.truth import Scores, joined, score, score_all, sounded_chunks

__all__ = ["Scores", "joined", "score", "score_all", "sounded_chunks"]
