"""The choice of feedback, given the held-out loss that each kind adds."""

from types import SimpleNamespace

import pytest

from knf_forecast.core.model.feedback import FeedbackUse
from knf_forecast.core.training import feedback_choice
from knf_forecast.core.training.selection import SelectionRule


@pytest.mark.parametrize(
    ("harm", "sample_size", "expected"),
    [
        ({}, 100, FeedbackUse()),
        ({"fades_on_any_harm": 0.05}, 100, FeedbackUse()),
        ({"fades_on_any_harm": 0.15}, 100, FeedbackUse(fades_on_any_harm=False)),
        ({"fades_on_any_harm": 0.15}, 1, FeedbackUse()),
        ({"calendar": 0.3, "covariates": -0.1}, 100, FeedbackUse(calendar=False)),
        (
            {"calendar": 0.02, "covariates": 0.3, "fades_on_any_harm": 0.3},
            100,
            FeedbackUse(True, False, False),
        ),
    ],
)
def test_only_feedback_that_does_clear_harm_is_switched_off(
    monkeypatch, harm, sample_size, expected
):
    def loss_of(network, blended):
        return 1 + sum(added for kind, added in harm.items() if vars(network.feedback_use)[kind])

    scorer = SimpleNamespace(loss_of=loss_of, rule=SelectionRule(sample_size))
    monkeypatch.setattr(feedback_choice, "PointScorer", lambda *arguments, quick: scorer)
    # An earlier fit's choice counts for nothing.
    network = SimpleNamespace(adapts_effects=True, feedback_use=FeedbackUse(False, False, False))
    feedback_choice.choose_feedback(network, None, None)
    assert network.feedback_use == expected
