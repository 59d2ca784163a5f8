"""Work that needs an interpreter of its own, because JAX fixes its devices when it starts.

usage: python -m tests.engine.elsewhere JOB FOLDER [PORT PROCESS]
"""

import json
import os
import signal
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import scipy.signal
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import jtraffic as jt

POLES = (0.8, -0.6)


def gaps():
    return jt.tarma(ar=[0.9], polynomial=[1.0, 0.5, 0.1], channel="gap")


def traces():
    noise = np.random.default_rng(0).normal(size=1000)
    return [jt.read_trace({"load": np.exp(scipy.signal.lfilter([0.1], [1, -pole], noise))}) for pole in POLES]


def complaint(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except (jt.InputError, OSError) as error:
        return str(error)
    return "none"


def four_devices(folder):
    model, key = gaps(), jax.random.key(0)
    line, grid = Mesh(jax.devices(), "streams"), jax.make_mesh((2, 2), ("a", "b"))
    found = {"whole": jt.generate(model, key, streams=8, length=200, first=1, mesh=line)}
    found["shard"] = np.array(found["whole"].addressable_data(0).shape)

    def stream():
        return jt.stream(model, key, streams=8, block=80, length=200, first=1, time_major=True, mesh=grid)

    before, after = stream(), stream()
    opening = next(before)
    eqx.tree_serialise_leaves(folder / "state", before.state)
    after.state = eqx.tree_deserialise_leaves(folder / "state", after.state)
    found["blocks"] = np.concatenate([opening, *after]).swapaxes(0, 1)
    found["uneven"] = complaint(jt.generate, model, key, streams=9, length=200, mesh=line)
    np.savez(folder / "found.npz", **found, **in_a_users_mesh(folder, model, key))


def fits_on_four_devices(folder):
    for index, fitted in enumerate(jt.fit_many(traces(), mesh=jax.make_mesh((2, 2), ("a", "b")))):
        jt.save(fitted, folder / f"{index}.json")


def in_a_users_mesh(folder, model, key):
    """Streams 1 to 8 of the key, by each route; and the gradient of their sum, with each device making two."""

    def own_two(model, key):
        return jt.generate(model, key, streams=2, length=200, first=1 + 2 * jax.lax.axis_index("data"))

    def scanned(model, key):
        blocks = jt.stream(model, key, streams=2, block=40, first=1 + 2 * jax.lax.axis_index("data"))
        return jax.lax.scan(lambda state, _: blocks.step(state), blocks.state, length=5)[1]

    mesh, found = jax.make_mesh((4,), ("data",)), {}
    with jax.set_mesh(mesh):
        found["context"] = jt.generate(model, key, streams=8, length=200, first=1)
        found["context blocks"] = np.hstack(list(jt.stream(model, key, streams=8, block=80, length=200, first=1)))
        found["context mesh"] = jt.generate(model, key, streams=8, length=200, first=1, mesh=mesh)
        jt.export(model, key, folder / "out.npz", streams=8, length=200, first=1)
        found["context export"] = np.load(folder / "out.npz")["gap"][..., None]
        firsts = jax.device_put(np.arange(1, 9), P("data"))
        found["vmap"] = jax.jit(jax.vmap(lambda first: jt.generate(model, key, length=200, first=first)[0]))(firsts)
        shared = jax.shard_map(own_two, in_specs=P(), out_specs=P("data"))
        found["shard_map"] = jax.jit(shared)(model, key)
        blocks = jax.jit(jax.shard_map(scanned, in_specs=P(), out_specs=P(None, "data")))(model, key)
        found["shard_map scan"] = np.hstack(np.asarray(blocks))
        found["slope"] = jax.jit(jax.grad(lambda model: shared(model, key).sum()))(model).marginals[0].coefficients
    placed = jax.device_put((model, key), jax.NamedSharding(mesh, P()))  # and used outside the context
    found["placed"] = jt.generate(*placed, streams=8, length=200, first=1)
    found["placed blocks"] = np.hstack(list(jt.stream(*placed, streams=8, block=80, length=200, first=1)))
    return found


def one_of_two(folder, port, process):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    model, key = gaps(), jax.random.key(0)
    whole = jt.generate(model, key, streams=8, length=200, first=1, mesh=Mesh(jax.devices(), "streams"))
    np.save(folder / f"shard-{process}.npy", whole.addressable_data(0))

    def export(name, key=key):
        return complaint(jt.export, model, key, folder / name, streams=3, length=200, first=1, distributed=True)

    said = {name: export(name) for name in ("out.npz", "out.gaps")}
    said["keys"] = export("keys.npz", jax.random.key(process))
    said["failed"] = export("absent/failed.npz" if process else "failed.npz")
    if process:
        np.lib.format.write_array_header_1_0 = die  # with its file open
    said["killed"] = export("killed.npz")
    (folder / "said.json").write_text(json.dumps(said))
    os._exit(0)  # or JAX would wait for the dead process to say goodbye


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *map(int, sys.argv[3:]))
