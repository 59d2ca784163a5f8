import jax
import numpy as np

from jtraffic.fitting.default import examples
from jtraffic.latent.textured.reference import BLOCK
from jtraffic.latent.textured.reference_blocks import Memory


def test_training_is_shown_what_a_stream_would_know_at_the_same_event():
    rng, lags = np.random.default_rng(0), np.array([1, 2, 32])
    amounts, season = rng.integers(0, 2000, (3, 300)), rng.uniform(0.5, 2, (3, 300))
    scores = np.float32(np.round(64 * rng.normal([[0], [-1.5]], 1, (2, 300))) / 64)
    at, left = np.arange(100, 200), rng.integers(1, BLOCK + 1, 100)
    found = examples.example_contexts(amounts, season, np.zeros(2, bool), scores, at, left, lags, 0, rng)

    memories, after = [Memory.blank(2, 1)], jax.jit(Memory.after)
    for event in scores.T:
        memories.append(jax.device_get(after(memories[-1], event[:, None])))
    for example, (event, end) in enumerate(zip(at, at + left, strict=True)):
        memory, block, following = memories[event], slice(end - BLOCK, end), slice(end, end + BLOCK)
        expected = {
            "rates": amounts[:, block].sum(axis=1) / season[:, block].sum(axis=1),
            "next_rates": amounts[:, following].sum(axis=1) / season[:, following].sum(axis=1),
            "past": memory.recent[lags - 1, :, 0],
            "trend": memory.trend[:, 0],
            "age": memory.age[:, 0],
            "remaining": amounts[:, event:end].sum(axis=1),
            "events_left": end - event,
            "season_left": season[:, event:end].sum(axis=1),
            "season": [*season[1:, event], *season[1:, event - 1]],
        }
        for name, value in found._asdict().items():
            np.testing.assert_allclose(value[..., example], expected[name], rtol=1e-5, atol=1e-3, err_msg=name)


def test_the_far_lags_are_those_that_explain_most():
    scores = np.random.default_rng(0).normal(size=(1, 4000))
    for event in range(19, 4000):
        scores[0, event] += 0.5 * scores[0, event - 12] - 0.3 * scores[0, event - 19]
    assert list(examples.chosen_lags(scores, near=2, far=2)) == [1, 2, 12, 19]
