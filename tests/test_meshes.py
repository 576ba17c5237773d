"""The public functions under meshes, `shard_map` and strict promotion.

JAX fixes its devices when it starts, so this file is also the program of a process that has two.
"""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxuise as ju

D = np.random.default_rng(0).normal(size=(2, 4, 1))


def twin(outputs=("a", "b")):
    return ju.System(A=0.9, G=1, C=[[1], [2]], Q=0.01, R=0.01, outputs=outputs)


def first_sensor(system, y, u, x0, P0):
    """An estimator that compiles in no time."""
    x, std = y[..., :1], jnp.ones((y.shape[1], 1), y.dtype)
    names = system.states, system.inputs
    return ju.Estimate(x, std, x, std, None, None, x, x[:, 0, 0], jnp.int32(0), None, *names)


def drawn(d):
    return ju.simulate(twin(), jax.random.key(0), d, P0=1).y


def estimated(y):
    return ju.smooth(twin(), y, P0=1).x


def studied(d, **options):
    key = jax.random.key(0)
    return ju.monte_carlo(twin(), key, d, runs=4, P0=1, estimator=first_sensor, **options).x_bias


def bias(sensor):
    run = ju.simulate(twin(), jax.random.key(0), D[0], P0=1, runs=4)
    return np.mean(np.asarray(run.y)[..., [sensor]] - np.asarray(run.x), 0)


def on_two_devices():
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_disable_most_optimizations", True)
    y, mean, split = np.asarray(drawn(D)), bias(0), PartitionSpec("i")
    x = np.asarray(estimated(y))
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("i",), axis_types=(kind,))
        by_run = jax.device_put(D, NamedSharding(mesh, split))
        by_time = jax.device_put(D, NamedSharding(mesh, PartitionSpec(None, "i")))
        assert_allclose(drawn(by_time), y, atol=1e-5)
        spec = split if kind == AxisType.Explicit else PartitionSpec(None, "i")
        assert_allclose(estimated(jax.device_put(y, NamedSharding(mesh, spec))), x, atol=1e-5)
        with jax.set_mesh(mesh):
            found = drawn(by_run)
            assert_allclose(found, y, atol=1e-5)
            assert kind == AxisType.Auto or found.sharding.spec[0] == "i"
            assert_allclose(studied(D[0]), mean, atol=1e-5)
    with jax.set_mesh(mesh):
        assert_allclose(jax.jit(studied)(jax.device_put(D[0], split)), mean, atol=1e-5)
        both = jax.shard_map(
            lambda d: (drawn(d), studied(d[0]), estimated(drawn(d))), out_specs=split
        )
        found, means, states = map(np.asarray, jax.jit(both)(by_run))
    assert_allclose(found[0], y[0], atol=1e-5)
    assert_allclose(states[0], x[0], atol=1e-5)
    assert_allclose(means[:4], mean, atol=1e-5)
    with_gains_of_their_own(y, jax.device_put(y, NamedSharding(mesh, split)))

    def slope(y):
        return jax.grad(lambda y: ju.log_likelihood(twin(), y, P0=1).sum())(y)

    shared = jax.shard_map(slope, mesh=mesh, in_specs=split, out_specs=split)
    found = jax.jit(shared)(jax.device_put(y, NamedSharding(mesh, split)))
    assert_allclose(found, jax.jit(slope)(y), rtol=1e-4, atol=1e-4)


def with_gains_of_their_own(y, sharded):
    """These loop over the runs, which cannot be done along an Explicit axis."""
    curved = ju.NonlinearSystem(
        f=lambda x, u, d: jnp.sin(x) + d,
        h=lambda x, u, d: [x[0], 2 * x[0]],
        **{"Q": 0.01, "R": 0.01, "states": ["x"], "inputs": ["d"], "outputs": ["a", "b"]},
    )
    bank = ju.Switched({"fine": twin(), "rough": twin().replace(R=0.1)}, stay=0.9)
    cases = (ju.smooth, curved), (ju.ulise, bank), (ju.ulise, twin().with_outliers())
    for estimator, system in cases:
        run = functools.partial(estimator, system, x0=0, P0=1)
        with jax.numpy_dtype_promotion("strict"):
            assert_allclose(jax.jit(run)(sharded).x, run(y).x, atol=1e-4)


@pytest.mark.slow
def test_meshes_change_no_number():
    root = ju.__path__[0] + "/.."
    subprocess.run([sys.executable, "-m", "tests.test_meshes"], check=True, cwd=root)


def test_strict_promotion_and_a_model_with_its_outputs_in_another_order():
    with jax.numpy_dtype_promotion("strict"):
        assert studied(D[0], model=twin(("b", "a"))) == pytest.approx(bias(1))
        y = np.asarray(drawn(D))
        assert_allclose(jax.jit(estimated)(y), estimated(y), atol=1e-12)


if __name__ == "__main__":
    on_two_devices()
