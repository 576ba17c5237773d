"""The main functions lower for accelerators, with nothing that would go back to the host."""

import re

import jax
import numpy as np
import pytest

import jaxuise as ju

SYSTEM = ju.System(A=[[1, 0.1], [0, 0.9]], G=[[0], [1]], C=np.eye(2), Q=0.01, R=[0.04, 0.01])
Y = np.random.default_rng(0).normal(size=(3, 20, 2))
KEY = jax.random.key(0)
# Annotations, and the dense linear algebra that each device has a library for.
ON_DEVICE = r"Sharding|xla\.sdy\..*|Qr|ProductOfElementaryHouseholderReflectors|Lu.*|cu(solver)?_.*"


def online(system, y):
    def step(state, sample):
        state, out = ju.online.step(system, state, sample)
        return state, out.x

    return jax.lax.scan(step, ju.online.init(system, P0=1.0), y[0])[1]


def gradient(system, y):
    return jax.grad(lambda R: ju.log_likelihood(system.replace(R=R), y[0], P0=1.0))(system.R)


CALLS = {
    "ulise": lambda system, y: ju.ulise(system, y, P0=1.0),
    "plise": lambda system, y: ju.plise(system, y, P0=1.0),
    "smooth": lambda system, y: ju.smooth(
        system.with_priors({0: ju.RandomWalk(0.1)}), y, missing=True
    ),
    "gradient": gradient,
    "online": online,
    "simulate": lambda system, y: ju.simulate(system, KEY, y[..., :1]),
    "monte_carlo": lambda system, y: ju.monte_carlo(system, KEY, y[0, :, 0], P0=1.0),
}


def exported(call):
    leaves, structure = jax.tree.flatten((SYSTEM, Y))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(call(*structure.unflatten(leaves))))
    return jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves)


@pytest.fixture
def accelerator(monkeypatch, float32):
    """The library picks its algorithms as it would on a GPU. No such trace may stay cached."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("name", CALLS)
def test_lowers_for_cuda_and_tpu_without_the_host(accelerator, name):
    module = exported(CALLS[name])  # which raises at a callback
    text = module.mlir_module()
    assert module.platforms == ("cuda", "tpu") and "stablehlo.while" in text
    assert not module.ordered_effects and not module.unordered_effects
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)|xla_cpu|pinned_host", text)
    for target in set(re.findall(r"custom_call @\"?([\w.]+)", text)):
        assert re.fullmatch(ON_DEVICE, target)
    # A GPU would otherwise round the factors of a product to ten bits.
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "HIGHEST" in product
