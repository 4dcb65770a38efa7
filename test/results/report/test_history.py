"""What the report keeps of a run."""

from dataclasses import replace

from mvlivo import Config
from mvlivo.journal import Journal
from mvlivo.results.report.history import History
from mvlivo.runtime.pipeline import Pipeline


def test_a_long_history_stays_small_and_keeps_its_worst_moment(walk):
    config = Config().updated(walk.rig.settings() | {"mode": "lio"})
    pipeline, frames = Pipeline(config, Journal(), None), []
    pipeline.sequencer.listeners.append(frames.append)
    for _, measurement in walk.until(2.5):
        pipeline.add(measurement)
    history, belief = History(), frames[-1].belief
    for k in range(20_000):
        share = 0.1 if k == 777 else 0.9
        later = replace(belief, stamp_ns=k * 10**8)
        history.add(frames[-1]._replace(belief=later, matched_share=share))
    spans = history.spans
    assert 600 <= len(spans) <= 1200
    assert [span.first_ns for span in spans] == list(range(0, 20_000 * 10**8, 32 * 10**8))
    (worst,) = (span for span in spans if span.matched_share < 0.5)
    assert worst.first_ns <= 777 * 10**8 <= worst.last_ns
