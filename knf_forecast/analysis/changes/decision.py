"""The rule that turns evidence into an event: the first row at which one change is clear."""

import numpy as np

from knf_forecast.analysis.changes.baseline import Candidate
from knf_forecast.analysis.changes.evidence import Evidence, NoChange, rival_advantage
from knf_forecast.analysis.changes.hypotheses import hypotheses
from knf_forecast.analysis.changes.series import Event, Kind

# All of these are log posterior odds. A change must beat the baseline by the first, and a spike by
# the second, which is lower because a spike has only one chance to pass it.
_LASTING_THRESHOLD = 8.5
_SPIKE_THRESHOLD = 6.5
# It must also beat the best of the rival baselines by this much. Their advantage counts for a bit
# more than it is, since the nearest of a few fixed baselines understates that of the best possible.
_RIVAL_BASELINE_MARGIN = 4.0
_RIVAL_WEIGHT = 1.2
# Soon after the start, a rival's advantage counts up to this much a row. Only a baseline that
# wanders can follow a collapse that is ragged, but that does not make the collapse normal.
_MOST_ADVANTAGE_PER_ROW = 2.4
# It must beat every change of another kind by this much.
_RIVAL_KIND_MARGIN = 3.0


def first_event(candidates: list[Candidate], origin: int) -> Event | None:
    """Return the first change that is clear at a tested row from `origin` on, if there is one.

    `candidates` are the baselines of one window, with the best first.
    """
    baseline = candidates[0].baseline
    window = baseline.window
    rows = window.rows[window.fitted :]
    null = NoChange.of(baseline)
    tested = hypotheses(baseline, null.errors)
    weigh = Evidence(null, window.series.longest_wait)
    evidence = [weigh.of(one) + one.log_prior for one in tested]
    scores = np.array([by_start.max(0) for by_start in evidence])

    advantage = None
    for now in np.flatnonzero((scores.max(0) > _SPIKE_THRESHOLD) & (rows >= origin)):
        leader = scores[:, now].argmax()
        best, score, start = tested[leader], scores[leader, now], evidence[leader][:, now].argmax()
        seen = now - start + 1
        if seen < best.least_rows:
            continue
        if best.kind is Kind.SPIKE:
            # Later rows say no more about a spike, so chance in them must not lift it over.
            if evidence[leader][start, start + best.least_rows - 1] < _SPIKE_THRESHOLD:
                continue
        elif score < _LASTING_THRESHOLD:
            continue
        # Every other kind allows for a change of variance too, so that one can never lead by much.
        needs_margin = best.kind is not Kind.VARIANCE and seen < window.series.overtime
        others = [(one.kind, one.covariate) != (best.kind, best.covariate) for one in tested]
        if needs_margin and score < scores[others, now].max() + _RIVAL_KIND_MARGIN:
            continue
        if advantage is None:
            advantage = rival_advantage(candidates)
        handicap = _RIVAL_WEIGHT * advantage[now]
        if seen < window.series.patience:
            handicap = min(handicap, _MOST_ADVANTAGE_PER_ROW * seen)
        if score < handicap + _RIVAL_BASELINE_MARGIN:
            continue
        direction = null.errors[start]
        if best.kind is Kind.LEVEL:
            assert best.signature is not None
            direction = best.signature[start, :now] @ null.errors[:now]
        return Event(
            best.kind,
            int(rows[start]),
            int(rows[now]),
            best.duration,
            direction > 0,
            best.covariate,
        )
    return None
