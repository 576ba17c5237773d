"""One device, four, and two processes give the same statistics.

JAX fixes its devices when it starts, so this file is also the program of each other process.
"""

import os
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import jaxuise as ju
from tests.compilations import compilations
from tests.systems import assert_close

LOOPBACK = "127.0.0.1"
STEPS, RUNS = 12, 5001  # several rounds, and a last chunk that is not full


def cart():
    return ju.System(A=[[1, 0.1], [0, 0.9]], G=[[0], [1]], C=np.eye(2), Q=0.01, R=[0.04, 0.01])


def push(key):
    """One run in twenty fails."""
    values = jax.random.uniform(key, (STEPS,))
    return jnp.where(values[0] < 0.05, jnp.nan, values)


def statistics(chunk_size, seed=0):
    with warnings.catch_warnings(action="ignore", category=ju.EstimationWarning):
        key = jax.random.key(seed)
        result = ju.monte_carlo(cart(), key, push, runs=RUNS, P0=1.0, chunk_size=chunk_size)
    return {name: value for name, value in vars(result).items() if isinstance(value, jax.Array)}


def on_four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    statistics(32, seed=1)
    with compilations() as compiled:
        found = statistics(32)
    assert not compiled and len(jax.devices()) == 4
    return found


def in_one_of_two_processes(index, port):
    from jax._src import distributed, xla_bridge
    from jaxlib import _jax

    def client():
        """JAX has no setting for the address of its collectives, which is the host's name."""
        gloo = _jax.make_gloo_tcp_collectives(distributed.global_state.client, hostname=LOOPBACK)
        return xla_bridge.make_cpu_client(gloo)

    xla_bridge.register_backend_factory("cpu", client, fail_quietly=False)
    address = f"{LOOPBACK}:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(index),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    assert (jax.device_count(), jax.local_device_count()) == (2, 1)
    found = statistics(100)
    addresses = {each.laddr.ip for each in psutil.Process().net_connections()}
    assert {address.removeprefix("::ffff:") for address in addresses} == {LOOPBACK}
    return found


def run_processes(folder, *arguments):
    """What each process found."""
    settings = {
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_X64": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "no_grpc_proxy": LOOPBACK,
    }
    paths = [folder / f"{index}.npz" for index in range(len(arguments))]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.test_devices", path, *map(str, own)],
            cwd=Path(__file__).parents[1],
            env=os.environ | settings,
        )
        for path, own in zip(paths, arguments, strict=True)
    ]
    try:
        for process in processes:
            assert process.wait(timeout=400) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [dict(np.load(path)) for path in paths]


@pytest.fixture(scope="module")
def on_one_device():
    found = statistics(None)
    assert 200 < found["failed"] < 300
    return found


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        assert_close(found[name].astype(float), np.asarray(value, float), 1e-10)


def test_four_devices(on_one_device, tmp_path):
    assert_same(run_processes(tmp_path, ())[0], on_one_device)


@pytest.mark.slow
def test_two_processes(on_one_device, tmp_path):
    with socket.create_server((LOOPBACK, 0)) as unused:
        port = unused.getsockname()[1]
    for found in run_processes(tmp_path, (0, port), (1, port)):
        assert_same(found, on_one_device)


if __name__ == "__main__":
    path, *place = sys.argv[1:]
    np.savez(path, **(in_one_of_two_processes(*place) if place else on_four_devices()))
