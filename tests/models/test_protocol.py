"""What every model must do. Its streams have the shapes of those in tests/release, whose programs they share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_array_equal

import jtraffic as jt
from jtraffic.engine.parameters import parts_of
from jtraffic.engine.xla.compiling import cpu_options, one_off
from tests.release.pins import on_the_accelerators_path
from tests.release.record import LENGTH, SHORT_BLOCK
from tests.release.uses import SEED
from tests.zoo import ZOO

KEY = jax.random.key(SEED)

every_model = pytest.mark.parametrize("name", ZOO)


@functools.cache
def built(name):
    return ZOO[name]()


def draw(model, key, **options):
    return jt.generate(model, key, streams=3, length=LENGTH, time_major=True, **options).swapaxes(0, 1)


def traced(function, *arguments):
    """The type of the result. The faults that these tests look for arise in tracing, so nothing is compiled."""
    return jax.make_jaxpr(function)(*arguments).out_avals[0]


whole = jax.jit(draw, compiler_options=cpu_options("hasty"))


def time_major_on_the_cpu(model):
    return np.asarray(whole(model, KEY))


@every_model
@pytest.mark.parametrize(
    "at_once", [on_the_accelerators_path, pytest.param(time_major_on_the_cpu, marks=pytest.mark.release)]
)
def test_streams_do_not_depend_on_path_batch_layout_or_block(name, at_once):
    """The blocks cut across the tiles."""
    model = built(name)
    with one_off(streams=1, events=1):
        blocks = jt.stream(model, KEY, streams=2, first=1, block=SHORT_BLOCK, length=LENGTH)
        scanned = traced(lambda state: jax.lax.scan(lambda at, _: blocks.step(at), state, length=9)[1], blocks.state)
        reference, other = at_once(model), np.hstack(list(blocks))
    assert scanned.shape == (9, 2, SHORT_BLOCK, len(model.channels))
    assert reference.shape == (3, LENGTH, len(model.channels))
    assert reference.dtype == np.float32
    assert np.isfinite(reference).all()
    assert not np.array_equal(reference[1], reference[2])
    # Rounding may tip a rare sample over a jump of its marginal.
    differs = abs(other - reference[1:]) > 1e-3 * reference.std(axis=(0, 1))
    assert differs.sum() <= 1


@every_model
def test_a_saved_model_loads_as_it_was(name, tmp_path):
    jt.save(built(name), tmp_path / "model.json")
    jax.tree.map(functools.partial(assert_array_equal, strict=True), jt.load(tmp_path / "model.json"), built(name))


@every_model
def test_every_leaf_is_a_float_array(name):
    leaves = jax.tree.leaves(built(name))
    assert leaves
    assert all(isinstance(leaf, jax.Array) and leaf.dtype == jnp.float32 for leaf in leaves)


@pytest.mark.parametrize("name", ["bank", "banked"])
def test_a_program_that_was_traced_on_a_cpu_exports_to_accelerators(name):
    """The export refuses host callbacks, and operations with no rule. tests/release reads the accelerator's own."""
    exported = jax.export.export(whole, platforms=("cuda", "tpu"))(built(name), KEY)
    assert exported.out_avals[0].shape == (3, LENGTH, 2)


@every_model
def test_it_works_under_strict_promotion(name):
    def use(model, key):
        return draw(model, key), model.mean(), model.variance(), model.correlation([1])

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert traced(use, ZOO[name](), KEY).shape == (3, LENGTH, len(built(name).channels))


@pytest.mark.parametrize("name", ["bank", "load_test"])
def test_it_works_in_64_bits_under_a_mesh_of_explicit_axes(name):
    model = built(name)
    with jax.enable_x64(), jax.set_mesh(jax.make_mesh((1,), ("data",))):
        found = traced(functools.partial(draw, dtype=float), model, KEY)
    assert (found.shape, found.dtype) == ((3, LENGTH, len(model.channels)), np.float64)


@every_model
def test_it_works_in_64_bits_inside_shard_map(name):
    """A loop that fails here should come from `jtraffic.engine.control.loops`."""
    model, mesh = built(name), jax.sharding.Mesh(jax.devices()[:1], "data")
    own = jax.shard_map(
        lambda keys: draw(model, keys[0], dtype=float), mesh=mesh, in_specs=P("data"), out_specs=P("data")
    )
    with jax.enable_x64():
        found = traced(own, KEY[None])
    assert (found.shape, found.dtype) == ((3, LENGTH, len(model.channels)), np.float64)


@every_model
def test_its_mask_frees_every_parameter_and_nothing_else(name):
    """A constant is held as signs, and a table trains through its gains and not its values."""
    tables = [part for part in parts_of(built(name)) if isinstance(part, jt.Table)]
    fixed = [
        jax.tree_util.keystr(path).endswith(".signs") or any(leaf is table.values for table in tables)
        for path, leaf in jax.tree.leaves_with_path(built(name))
    ]
    assert jax.tree.leaves(jt.trainable(built(name))) == [not is_fixed for is_fixed in fixed]
    assert not all(fixed)
