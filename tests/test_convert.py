import control
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import jaxuise as ju

A, C = np.array([[0.0, 1], [-2, -0.3]]), np.eye(2)
B, D = np.arange(6.0).reshape(2, 3), np.arange(6.0, 12).reshape(2, 3)
NOISE = {"Q": 0.1, "R": 0.2}


def plant(dt):
    names = {"inputs": ["wind", "motor", "load"], "outputs": ["gauge", "tacho"]}
    return control.ss(A, B, C, D, dt, states=["angle", "rate"], **names)


def test_control_keeps_names_and_sample_time():
    system = ju.System.from_control(plant(0.1), unknown=["load", 0], **NOISE)
    assert (system.inputs, system.controls) == (("load", "wind"), ("motor",))
    assert (system.states, system.outputs) == (("angle", "rate"), ("gauge", "tacho"))
    assert system.dt == 0.1
    expected = {"A": A, "C": C, "G": B[:, [2, 0]], "H": D[:, [2, 0]], "B": B[:, 1:2]}
    for name, matrix in (expected | {"D": D[:, 1:2], "Q": 0.1 * np.eye(2)}).items():
        assert_array_equal(getattr(system, name), matrix)


def test_continuous_models_are_sampled():
    expected = control.c2d(plant(0), 0.05)
    for system in (
        ju.System.from_control(plant(0), unknown="wind", dt=0.05, **NOISE),
        ju.System.from_scipy(scipy.signal.lti(A, B, C, D), unknown=0, dt=0.05, **NOISE),
    ):
        assert_allclose(system.A, expected.A, rtol=1e-12)
        assert_allclose(np.hstack([system.G, system.B]), expected.B, rtol=1e-12)
        assert_allclose(system.Q, ju.discretize(A=A, C=C, dt=0.05, **NOISE).Q)


def test_scipy_takes_names_and_tuples():
    for model in (scipy.signal.dlti(A, B, C, D, dt=0.1), (A, B, C, D, 0.1)):
        system = ju.System.from_scipy(model, unknown=[-1], inputs=["load"], **NOISE)
        assert (system.inputs, system.controls, system.dt) == (("load",), ("u1", "u2"), 0.1)
        assert_array_equal(system.G, B[:, 2:])


def test_an_unstated_sample_time_stays_unstated_or_is_given():
    assert ju.System.from_control(plant(True), unknown=[], **NOISE).dt is None
    assert ju.System.from_control(plant(True), unknown=[], dt=2, **NOISE).dt == 2
    assert ju.System.from_scipy(scipy.signal.dlti(A, B, C, D), unknown=0, **NOISE).dt is None


def test_transfer_functions_keep_their_zeros():
    top, bottom = [1, -0.4], [1, -0.5, 0.06]
    for system in (
        ju.System.from_control(control.tf(top, bottom, 1), unknown=0, **NOISE),
        ju.System.from_scipy(scipy.signal.dlti(top, bottom), unknown=0, **NOISE),
    ):
        assert_allclose(ju.analyze(system).zeros, [0.4])


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (plant(0.1), {"unknown": "wnd"}, "Did you mean 'wind'"),
        (plant(0.1), {"unknown": 3}, "It has 3, numbered from 0"),
        (plant(0.1), {"unknown": [True, False, False]}, "no input of the model"),
        (plant(0.1), {"unknown": ["wind", 0]}, "twice"),
        (plant(0.1), {"unknown": 0, "dt": 0.2}, "already sampled every 0.1"),
        (plant(0.1), {"unknown": 0, "state": ["a", "b"]}, "Did you mean 'states'"),
        (plant(0), {"unknown": 0}, "continuous. Give dt"),
        (plant(None), {"unknown": 0}, "continuous or discrete"),
        (scipy.signal.lti(A, B, C, D), {"unknown": 0}, "use from_scipy"),
    ],
)
def test_bad_arguments_are_named(model, arguments, message):
    with pytest.raises(ju.ModelError, match=message):
        ju.System.from_control(model, **arguments, **NOISE)


def test_scipy_refuses_names_and_other_models():
    with pytest.raises(ju.ModelError, match="no names"):
        ju.System.from_scipy((A, B, C, D, 1), unknown="wind", **NOISE)
    with pytest.raises(ju.ModelError, match="from_control"):
        ju.System.from_scipy(plant(1), unknown=0, **NOISE)
