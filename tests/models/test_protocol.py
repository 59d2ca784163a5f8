"""What every model must do. Each costs two compilations, which skip the slow optimisations."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

import jtraffic as jt
from jtraffic.engine.xla.compiling import quick_options
from tests.zoo import ZOO

pytestmark = pytest.mark.parametrize("name", ZOO)

KEY = jax.random.key(7)
LENGTH, BLOCK = 1024, 88
QUICK = quick_options() | {"xla_backend_optimization_level": 0}
# Kernels of JAX's own that run on the device. Any other custom call may be a trip to the host.
ON_DEVICE = re.compile(
    r"Sharding|AllocateBuffer|Eigh|Qr|LuDecomposition|ProductOfElementary.*|cu(solver|blas|_lu|_three).*"
)


@functools.cache
def built(name):
    return ZOO[name]()


@functools.partial(jax.jit, compiler_options=QUICK)
def whole(model, key):
    return jt.generate(model, key, streams=3, length=LENGTH)


@functools.partial(jax.jit, compiler_options=QUICK)
def in_blocks(model, key):
    """Another batch, layout and tile, in blocks that cut across the tiles, and shorter if the model is endless."""
    length = None if model.endless else LENGTH
    blocks = jt.stream(model, key, streams=2, first=1, block=BLOCK, length=length, time_major=True)
    values = jax.lax.scan(lambda state, _: blocks.step(state), blocks.state, length=9)[1]
    return values.reshape(-1, *values.shape[2:]).swapaxes(0, 1)


def test_streams_do_not_depend_on_batch_length_or_block(name):
    model = built(name)
    reference, other = np.asarray(whole(model, KEY)), np.asarray(in_blocks(model, KEY))
    assert reference.shape == (3, LENGTH, len(model.channels))
    assert reference.dtype == np.float32
    assert np.isfinite(reference).all()
    assert not np.array_equal(reference[1], reference[2])
    # Rounding may tip a rare sample over a jump of its marginal.
    differs = abs(other - reference[1:, : 9 * BLOCK]) > 1e-3 * reference.std(axis=(0, 1))
    assert differs.sum() <= 1


def test_a_saved_model_loads_as_it_was(name, tmp_path):
    jt.save(built(name), tmp_path / "model.json")
    assert eqx.tree_equal(jt.load(tmp_path / "model.json"), built(name), typematch=True)


def test_every_leaf_is_a_float_array(name):
    leaves = jax.tree.leaves(built(name))
    assert leaves
    assert all(isinstance(leaf, jax.Array) and leaf.dtype == jnp.float32 for leaf in leaves)


def test_it_lowers_for_accelerators(name):
    # The export itself refuses host callbacks, and operations with no rule for one of the platforms.
    text = jax.export.export(whole, platforms=("cuda", "tpu"))(built(name), KEY).mlir_module()
    assert not [call for call in re.findall(r"custom_call @([\w.]+)", text) if not ON_DEVICE.fullmatch(call)]
    assert not re.search(r"[<x]f64>", text)
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert not [line for line in products if line.count("HIGHEST") != 2]


def traced(function, *arguments):
    """The type of the result. All four faults below arise in tracing, so nothing needs to be compiled."""
    return jax.make_jaxpr(function)(*arguments).out_avals[0]


def draw(model, key):
    return jt.generate(model, key, streams=3, length=LENGTH)


@pytest.mark.parametrize(
    "strict",
    [lambda: jax.numpy_rank_promotion("raise"), lambda: jax.numpy_dtype_promotion("strict")],
    ids=["rank", "dtype"],
)
def test_it_works_under_strict_promotion(name, strict):
    def use(model, key):
        return draw(model, key), model.mean(), model.variance(), model.correlation([1])

    with strict():
        assert traced(use, ZOO[name](), KEY).shape == (3, LENGTH, len(built(name).channels))


def test_it_works_under_a_mesh_of_explicit_axes(name):
    model = built(name)
    with jax.set_mesh(jax.make_mesh((1,), ("data",))):
        assert traced(draw, model, KEY).shape == (3, LENGTH, len(model.channels))


def test_it_works_inside_shard_map(name):
    """A loop that fails here should come from `jtraffic.engine.control.loops`."""
    model, mesh = built(name), jax.sharding.Mesh(jax.devices()[:1], "data")
    each = jax.shard_map(lambda keys: draw(model, keys[0]), mesh=mesh, in_specs=P("data"), out_specs=P("data"))
    assert traced(each, KEY[None]).shape == (3, LENGTH, len(model.channels))


def test_its_mask_frees_parameters_and_no_constant(name):
    moving, fixed = eqx.partition(built(name), jt.trainable(built(name)))
    assert jax.tree.leaves(moving)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(moving)]
    assert not [path for path in paths if path.endswith(".signs")]
    assert eqx.tree_equal(eqx.combine(moving, fixed), built(name))


def test_it_works_in_64_bits(name):
    model = built(name)
    with jax.enable_x64():
        assert traced(lambda: jt.generate(model, KEY, length=LENGTH, dtype=float)).dtype == np.float64
