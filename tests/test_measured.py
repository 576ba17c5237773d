"""Measured records, in which the unknown input was recorded too."""

import numpy as np
import pandas as pd
import pytest

import jaxuise as ju

UNITS = [1, 1e6, 1e-6]


def rms(errors):
    return np.sqrt(np.mean(np.asarray(errors) ** 2))


def in_units(system, unit):
    return system.replace(C=unit * system.C, H=unit * system.H, R=unit**2 * system.R)


def heater(R, std):
    A = [[0.1659 * (-0.0417 - 0.00944), 0.1659 * 0.00944], [5.836 * 0.00944, -5.836 * 0.00944]]
    system = ju.discretize(A=A, G=[[0.1659 * 0.032], [0]], C=[[0, 1]], Q=0, R=R, dt=1)
    return system.with_priors({0: ju.RandomWalk(std)})


@pytest.fixture
def sine(data):
    log = pd.read_csv(data / "heater" / "tclab_sine_test_5min_period.csv")
    return (log["T1"] - log["T1"][0]).to_numpy(), log["Q1"].to_numpy()


def test_the_smoothed_heater(sine):
    y, power = sine
    assert rms(ju.smooth(heater(0.098**2, 3.5), y, P0=0.1).d[:, 0] - power) <= 3.6


@pytest.mark.parametrize("unit", UNITS)
def test_the_fitted_heater(sine, unit):
    y, power = unit * sine[0], sine[1]
    fit = ju.fit(in_units(heater(1, 0.1), unit), y, P0=0.1)
    assert fit.converged and rms(ju.smooth(fit.system, y, P0=0.1).d[:, 0] - power) <= 3.8


@pytest.mark.parametrize("unit", UNITS)
def test_the_fitted_drive(data, unit):
    model = ju.load_model(data / "drive" / "drive.toml")
    log = pd.read_csv(data / "drive" / "drive_2hz.csv")
    y, start = unit * log[list(model.system.outputs)].to_numpy(), {"x0": model.x0, "P0": model.P0}
    rough = model.system.replace(R=0.1).with_priors({0: ju.RandomWalk(1), 1: ju.RandomWalk(0.1)})
    fit = ju.fit(in_units(rough, unit), y, **start)
    truth = np.diff(log["reference_speed_mps"]) / 0.5
    assert fit.converged and rms(ju.smooth(fit.system, y, **start).d[:-1, 0] - truth) <= 0.08
