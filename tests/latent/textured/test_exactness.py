import dataclasses
import itertools
import json

import jax
import numpy as np
import pytest

import jtraffic as jt
from jtraffic.engine.parameters import einsum, parts_of
from jtraffic.fitting.default.cells import with_exact_sums
from jtraffic.latent.textured.kernel import network
from jtraffic.latent.textured.kernel.exactness import largest_sum
from jtraffic.latent.textured.reference import Layers
from jtraffic.latent.textured.texture import Texture


def texture_of(model):
    return next(part for part in parts_of(model) if isinstance(part, Texture))


def whole_sums(layers, inputs, scores):
    """Each channel's outputs in 64-bit integers, and the largest sum of terms of one sign on the way to them."""
    hidden, hidden_bias, given, output, output_bias = (np.asarray(field, np.int64) for field in layers)
    terms, outputs, largest = (
        [*(hidden.T[:, :, None] * inputs[:, None]), 64 * hidden_bias[:, None] + 0 * inputs[0]],
        [],
        0,
    )
    for channel, score in enumerate(scores):
        units = np.sum(terms, axis=0) // 256
        units[4:] = np.maximum(units[4:], 0)
        products = output[channel].T[:, :, None] * units[:, None]
        outputs.append(products.sum(axis=0))
        for each in np.array(terms), np.array([*products, 64 * output_bias[channel, :, None] + 0 * score]):
            largest = max(largest, each.clip(0).sum(axis=0).max(), (-each).clip(0).sum(axis=0).max())
        terms += [given[channel, :, :1] * score, given[channel, :, 1:] * score.clip(-64, 64)]
    return outputs, largest


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_holds_at_every_corner_of_the_inputs_and_is_not_far_off(seed):
    """The sums are convex in the inputs, so the corners have the largest."""
    rng, shapes = np.random.default_rng(seed), [(9, 8), (9,), (2, 9, 2), (2, 6, 9), (2, 6)]
    layers = Layers(*(rng.integers(-400, 400, shape) for shape in shapes))
    ranges = np.stack([rng.integers(-900, 0, 8), rng.integers(1, 900, 8)])
    corners = np.array(list(itertools.product(*ranges.T, [-200, -64, 64, 300], [0]))).T
    found = whole_sums(layers, corners[:8], corners[8:])[1]
    bound = largest_sum(layers, np.array([*ranges, np.zeros(8), np.ones(8)]), np.array([[-200, 300], [0, 0]]))
    assert found <= bound < 2 * found


@pytest.mark.parametrize("name", ["ethernet-2", "game-2", "llm-2", "llm-batched-2", "video-2", "vr-2"])
def test_a_ready_models_sums_are_exact_even_at_extreme_inputs(name):
    texture = texture_of(jt.load(name))
    assert texture.largest_sum() <= 2**24
    layers = Layers(*(np.asarray(getattr(texture, field)) for field in Layers._fields))
    weights = np.concatenate([layers.hidden, layers.output[0] @ layers.hidden]).T
    extremes = np.int32(2**30 * np.sign(np.concatenate([weights, -weights], axis=1)))

    @jax.jit
    def kernel(layers, scaling, extremes):
        (inputs,) = network.standardised([extremes], scaling)
        hidden = einsum("ui,il->ul", layers.hidden, inputs) + 64 * layers.hidden_bias[:, None]
        return inputs, einsum("ou,ul->ol", layers.output[0], network.activated(hidden / 256))

    inputs, outputs = kernel(layers, np.asarray(texture.scaling), extremes)
    (expected,), largest = whole_sums(layers, np.int64(inputs), np.zeros((1, inputs.shape[1]), int))
    np.testing.assert_array_equal(outputs, expected)
    assert 2**20 < largest <= texture.largest_sum()


def test_the_fitter_clips_rare_inputs_until_the_sums_are_exact():
    sound = texture_of(jt.load("llm-2"))
    assert with_exact_sums(sound) is sound
    large = dataclasses.replace(sound, output=2 * np.asarray(sound.output))
    clipped = with_exact_sums(large)
    assert 0.9 * 2**24 < clipped.largest_sum() <= 2**24 < large.largest_sum()
    np.testing.assert_array_equal(clipped.output, large.output)
    with pytest.raises(jt.InputError, match="diverged"):
        with_exact_sums(dataclasses.replace(sound, output=100 * np.asarray(sound.output)))


def saved_with_output_times(factor, path):
    def changed(part):
        if part.get("kind") == "texture":
            part["output"]["data"] = [weight * factor for weight in part["output"]["data"]]
        return part

    jt.save(jt.load("llm-2"), path)
    path.write_text(json.dumps(json.loads(path.read_text(), object_hook=changed)))
    return path


@pytest.mark.parametrize(("factor", "complaint"), [(100, "too large for its sums"), (0.37, "must be whole numbers")])
def test_a_file_whose_sums_are_not_exact_is_refused(factor, complaint, tmp_path):
    with pytest.raises(jt.InputError, match=complaint):
        jt.load(saved_with_output_times(factor, tmp_path / "model.json"))


def test_a_file_that_passes_the_bound_only_at_extreme_inputs_still_opens(tmp_path):
    """The fitter of release 0.3.0 could write one."""
    assert texture_of(jt.load(saved_with_output_times(2, tmp_path / "model.json"))).largest_sum() > 2**24
