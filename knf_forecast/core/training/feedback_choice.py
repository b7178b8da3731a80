"""Switch off any kind of feedback that does clear harm on the held-out windows.

Feedback takes a misfit in the lookback for a change. Some data misfits all the time, such as a
sawtooth under a smooth weekly effect, and there the feedback raises only false alarms. A small loss
is the price of being ready for a change, so feedback stays on unless the loss is large.
"""

from dataclasses import fields, replace
from functools import cache

import torch

from knf_forecast.core.model.feedback import FeedbackUse
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.training.holdout import Holdout
from knf_forecast.core.training.loss import Criterion
from knf_forecast.core.training.scoring import PointScorer

# Feedback may add this share to the held-out loss. Switching it off must gain that much, and beyond
# it the second number times what the selection rule puts down to luck.
_PRICE_OF_READINESS = 0.06
_BURDEN = 2.0


@torch.no_grad()
def choose_feedback(network: KoopmanNetwork, holdout: Holdout, criterion: Criterion | None) -> None:
    """Set which kinds of feedback the network uses."""
    best = network.feedback_use = FeedbackUse()
    if not (network.adapts_effects or network.replays):
        return
    scorer = PointScorer(holdout, criterion, quick=True)

    @cache
    def loss_with(use: FeedbackUse) -> float:
        network.feedback_use = use
        return scorer.loss_of(network, blended=True)

    def is_clearly_better(use: FeedbackUse) -> bool:
        loss = loss_with(best)
        return scorer.rule.improves(loss - _PRICE_OF_READINESS * abs(loss), loss_with(use), _BURDEN)

    # On most data the feedback as a whole does no harm, and its kinds need not be tried singly.
    if is_clearly_better(FeedbackUse(calendar=False, covariates=False, fades_on_any_harm=False)):
        for kind in fields(FeedbackUse):
            if is_clearly_better(without := replace(best, **{kind.name: False})):
                best = without
    network.feedback_use = best
