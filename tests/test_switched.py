"""`Switched`. Every new shape of bank or record compiles, so the tests share theirs."""

import itertools
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import logsumexp

import jaxuise as ju
from benchmarks.switched import START, aircraft, filterpy
from jaxuise.switched import arrangement
from tests.systems import assert_close, assert_same, random_case

KEY = jax.random.key(0)
NOISE = np.array([0.01, 0.04, 0.01])
LIARS = np.repeat(["a", "c"], 100)


def gauges(prior=None, *, y_units=(1, 1, 1), d_units=(1, 1, 1), R=NOISE, Q=0.01, stay=0.98):
    """Three gauges on one level, and a mode for each that lies. With a prior, one for none."""
    y_units = np.array(y_units, float)
    tank = ju.System(
        A=1, C=y_units[:, None], Q=Q, R=R * y_units**2, states=["level"], outputs=list("abc")
    )
    modes = {"healthy": tank} if prior else {}
    for i, (name, unit) in enumerate(zip("abc", d_units, strict=True)):
        faulty = tank.replace(H=np.diag(y_units / unit)[:, [i]], inputs=[f"{name}_bias"])
        modes[name] = faulty.with_priors({0: prior(unit)}) if prior else faulty
    return ju.Switched(modes, stay=stay)


def lying(bank, modes, **options):
    """A run, and its biases."""
    d = np.array([1.5, -2, 1]) * (modes[:, None] == np.array(list("abc")))
    return ju.simulate(bank, KEY, d, modes=modes, x0=5.0, **options), d


def named(estimate):
    return np.array(estimate.modes)[np.asarray(estimate.mode_probability).argmax(-1)]


def with_gaps(y):
    y = np.where(np.random.default_rng(0).random(y.shape) < 0.1, np.nan, y)
    y[20:25], y[120:160, 0] = np.nan, np.nan
    return y


def assert_honest(estimate, x, worst=4.5):
    scores = np.asarray((estimate.x - x) / estimate.x_std)
    scores = scores[np.isfinite(scores)]
    assert estimate.ok and 0.7 < scores.std() < 1.2 and abs(scores).max() < worst


def enumerated(bank, y, x0, P0, white=None):
    """P(mode of the last step | y), from the dense density of y along every sequence of modes.

    Each mode has white inputs of its own, of the given deviations, which act through H alone.
    """
    steps, n, logs = len(y), len(x0), [[] for _ in bank.modes]
    for path in itertools.product(range(len(bank.modes)), repeat=steps):
        own = [bank.systems[j] for j in path]
        state, rows = np.eye(n, n * steps), []
        for k, system in enumerate(own):
            state = np.asarray(system.A) @ state + np.eye(n, n * steps, n * k) if k else state
            rows.append(np.asarray(system.C) @ state)
        rows, R = np.vstack(rows), [np.asarray(system.R) for system in own]
        if white is not None:
            R = [
                M + np.asarray(s.H @ s.H.T) * white[j] ** 2
                for M, s, j in zip(R, own, path, strict=True)
            ]
        covariance = rows @ block_diag(P0, *(s.Q for s in own[1:])) @ rows.T + block_diag(*R)
        chain = np.asarray(bank.transition)[path[:-1], path[1:]].prod() * float(
            bank.initial[path[0]]
        )
        density = stats.multivariate_normal.logpdf(np.ravel(y), rows[:, :n] @ x0, covariance)
        logs[path[-1]].append(density + np.log(chain))
    logs = logsumexp(logs, axis=1)
    return np.exp(logs - logsumexp(logs)), logsumexp(logs)


@pytest.fixture(scope="module")
def flight():
    transition = [[0.9, 0.06, 0.04], [0.2, 0.79, 0.01], [0.1, 0.05, 0.85]]
    bank = aircraft(transition=transition, initial={"straight": 0.6, "left": 0.1, "right": 0.3})
    modes = np.repeat(["left", "straight", "right"], 20)
    y = ju.simulate(bank, KEY, np.zeros((60, 0)), modes=modes, **START).y
    return bank, y, ju.ulise(bank, y, **START, full_cov=True)


def test_it_is_filterpys_imm_without_unknown_inputs(flight):
    bank, y, estimate = flight
    found = estimate.x, estimate.x_cov, estimate.mode_probability
    for ours, theirs in zip(found, filterpy(bank, y, **START), strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-8)


def test_the_probabilities_are_close_to_an_enumeration(flight):
    bank, y, estimate = flight
    for k, tolerance in enumerate([1e-12, 0.01, 0.01, 0.01, 0.01]):
        exact, _ = enumerated(bank, y[: k + 1], **START)
        assert_allclose(estimate.mode_probability[k], exact, atol=tolerance)


def test_a_fixed_bank_weighs_whole_models(flight):
    bank, y = aircraft(stay=1), flight[1]
    estimate = ju.ulise(bank, y, **START, full_cov=True)
    logs = np.array([ju.log_likelihood(system, y, **START) for system in bank.systems])
    assert_allclose(estimate.mode_probability[-1], np.exp(logs - logsumexp(logs)), rtol=1e-8)
    assert_allclose(estimate.log_likelihood, logsumexp(logs) - np.log(3), rtol=1e-10)


def test_one_mode_is_ulise():
    case = random_case(0, gaps=0.2, p=3, l=5, steps=20)
    system = case.system.with_priors({0: ju.Matern(1.0, 2.0)})
    found, expected = (
        ju.ulise(each, case.y, case.u, **case.start, full_cov=True)
        for each in (ju.Switched({"only": system}), system)
    )
    assert_same(found, expected, 1e-9)
    assert_close(found.d_cov, expected.d_cov, 1e-9)
    assert_array_equal(found.mode_probability, np.ones((20, 1)))


@pytest.fixture(scope="module")
def tank():
    run, d = lying(gauges(), LIARS)
    y = with_gaps(run.y)
    return run, d, y, ju.ulise(gauges(), y)


def test_it_names_the_gauge_that_lies(tank):
    run, d, y, estimate = tank
    assert (named(estimate) == LIARS).mean() > 0.95
    assert_honest(estimate, run.x)
    error = abs(estimate.d - d)[~np.isnan(y).any(1)]
    assert (error <= 3 * estimate.d_std[~np.isnan(y).any(1)] + 1e-9).mean() > 0.99


def test_units_change_nothing(tank):
    *_, y, estimate = tank
    y_units, d_units = np.array([1e5, 1, 3e-4]), np.array([7e-3, 50, 1])
    scaled = ju.ulise(gauges(y_units=y_units, d_units=d_units), y * y_units)
    assert_allclose(scaled.mode_probability, estimate.mode_probability, atol=1e-10)
    assert_close(scaled.d / d_units[None], estimate.d, 1e-10)


def test_a_table_goes_in_and_a_table_and_a_picture_come_out(tank):
    *_, y, expected = tank
    estimate = ju.ulise(gauges(), pd.DataFrame(y[:, ::-1], range(7, 207), list("cba")))
    frame = estimate.to_pandas()
    assert_array_equal(frame.loc[7:, "a_probability":], expected.mode_probability)
    assert [ax.get_ylabel() for ax in estimate.plot()[-2:]] == ["c_bias", "probability"]
    assert estimate.advice is None
    plt.close("all")


TANK = gauges(lambda unit: ju.White(unit))["healthy"]
BIASED = gauges()["a"]


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (BIASED, "cannot be compared fairly.*Give the fault a prior.*'a_bias': White"),
        (TANK.replace(states=["depth"]), "same states"),
        (TANK.replace(outputs=list("bac")), "same outputs"),
        (BIASED.with_priors({0: ju.Jumps(1.0)}), "mode 'other'.*Jumps prior"),
        (TANK.with_bounds({"level": (0, None)}), "bounds on 'level'"),
        (TANK.with_outliers(), "with_outliers is not offered"),
        (TANK.replace(dt=2.0), "same dt"),
        (gauges(), "is of type Switched"),
    ],
)
def test_modes_that_do_not_go_together_are_refused(other, cause):
    with pytest.raises(ju.ModelError, match=cause):
        ju.Switched({"healthy": TANK.replace(dt=1.0), "other": other}, stay=0.9)


@pytest.mark.parametrize(
    ("chain", "cause"),
    [
        ({}, "one of stay"),
        ({"stay": 0.9, "transition": np.eye(2)}, "one of stay"),
        ({"stay": 95}, "stay is 95, which is no probability"),
        ({"stay": [0.9] * 3}, "one for each mode"),
        ({"transition": [[0.9, 0.3], [0.1, 0.7]]}, "Row 0 of transition sums to 1.2.*transposed"),
        ({"transition": np.eye(3)}, "there are 2 modes"),
        ({"stay": 1, "initial": "three"}, "no mode 'three'"),
        ({"stay": 1, "initial": [1, 1]}, "initial sums to 2"),
    ],
)
def test_a_bad_chain_is_refused(chain, cause):
    with pytest.raises(ju.ModelError, match=cause):
        ju.Switched({"one": TANK, "two": TANK}, **chain)


def test_the_chain_may_be_given_by_name():
    modes, expected = {"one": TANK, "two": TANK}, [[0.9, 0.1], [0.3, 0.7]]
    table = pd.DataFrame([[0.7, 0.3], [0.1, 0.9]], ["two", "one"], ["two", "one"])
    for chain in ({"transition": table}, {"stay": {"two": 0.7, "one": 0.9}}):
        bank = ju.Switched(modes, **chain, initial="two")
        assert_allclose(bank.transition, expected)
        assert_array_equal(bank.initial, [0, 1])


def test_what_is_not_offered_is_refused_by_name():
    bank, y = gauges(), np.zeros((5, 3))
    for estimator in (ju.smooth, ju.plise):
        with pytest.raises(ju.ModelError, match=f"{estimator.__name__} is not offered"):
            estimator(bank, y)
    delayed = ju.System(A=[[1, 1], [0, 1]], G=[[0], [1]], C=[[1, 0]] * 3, Q=1, R=1)
    with pytest.raises(ju.ModelError, match="In mode 'late': The rank condition"):
        ju.ulise(ju.Switched({"late": delayed}), y)
    with pytest.raises(ju.ModelError, match="not Switched"):
        ju.simulate(BIASED, KEY, y[:, 0], modes=[0] * 5)
    for modes, cause in ((["a"] * 4, "d has 5 rows"), (["e"] * 5, "no mode 'e'"), (3, "no mode 3")):
        with pytest.raises(ju.DataError, match=cause):
            ju.simulate(bank, KEY, y, modes=modes)


@pytest.mark.slow
def test_a_simulation_is_that_of_the_system_that_varies_in_the_same_way():
    first, second = (random_case(seed, rank=2) for seed in (1, 2))
    bank = ju.Switched({"first": first.system, "second": second.system}, stay=0.5)
    modes, d = np.array([0, 0, 1, 0, 1, 1, 1, 0]), np.random.default_rng(0).normal(size=(8, 2))
    both = {M: np.array([first.matrices[M], second.matrices[M]]) for M in "ABCDGHQR"}
    varying = ju.System(**{M: both[M][np.roll(modes, -(M in "ABGQ"))] for M in both})
    found = ju.simulate(bank, KEY, d, first.u, modes=modes, runs=3, **first.start)
    expected = ju.simulate(varying, KEY, d, first.u, runs=3, **first.start)
    assert_allclose(found, expected, atol=1e-12)


@pytest.mark.slow
def test_drawn_modes_follow_the_chain():
    shows = {str(i): ju.System(A=0, C=1, D=i, Q=0, R=1e-6) for i in range(3)}
    transition = np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.5, 0, 0.5]])
    bank = ju.Switched(shows, transition=transition, initial="2")
    y = ju.simulate(bank, KEY, np.zeros((200, 0)), np.ones(200), runs=100).y
    modes = np.rint(y[..., 0]).astype(int)
    counts = np.bincount((3 * modes[:, :-1] + modes[:, 1:]).ravel(), minlength=9).reshape(3, 3)
    assert (modes[:, 0] == 2).all() and not counts[transition == 0].any()
    assert_allclose(counts / counts.sum(1, keepdims=True), transition, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, ju.White])
def test_unknown_biases_are_weighed_as_by_an_enumeration(prior):
    """A wholly unknown one is the limit of a wide prior, as wide as its gauge's residual."""
    bank = gauges(prior, stay=0.8)
    y = np.array([[5, 5.1, 5], [5.4, 5, 5.1], [5.5, 5.2, 5], [5.1, 5.2, 4.7]])
    start = {"x0": np.array([5.0]), "P0": np.eye(1)}
    white = np.ones(4) if prior else 1e3 / np.sqrt(np.diag(np.linalg.inv(0.01 + np.diag(NOISE))))
    estimate = ju.ulise(bank, y, **start)
    for k, tolerance in enumerate([1e-5, 0.01, 0.01, 0.01]):
        exact, log_likelihood = enumerated(bank, y[: k + 1], **start, white=white)
        assert_allclose(estimate.mode_probability[k], exact, atol=tolerance)
    if prior:
        assert abs(estimate.log_likelihood - log_likelihood) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "priors"),
    [
        ({"gaps": 0.3, "p": 3, "start": False}, {1: ju.RandomWalk(1.0)}),
        ({"gaps": 0.1, "varying": "ABCDGHQR", "rank": None}, {}),
    ],
)
def test_equal_modes_are_ulise_offline_and_online(options, priors):
    case = random_case(0, steps=20, **options)
    system = case.system.with_priors(priors)
    bank = ju.Switched({"one": system, "two": system}, stay=[0.6, 0.9])
    found, expected = (
        ju.ulise(each, case.y, case.u, **case.start, full_cov=True) for each in (bank, system)
    )
    assert_same(found, expected, 1e-8)
    assert_close(found.d_cov, expected.d_cov, 1e-8)
    running = ju.online.Filter(bank, **case.start)
    updates = [running.step(*sample) for sample in zip(case.y, case.u, strict=True)]
    assert_close([update.x for update in updates], expected.x, 1e-8)
    if system.steps:
        with pytest.raises(ju.DataError, match="step 20"):
            running.step(case.y[0], case.u[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        lambda unit: ju.RandomWalk(0.01 * unit),
        lambda unit: ju.RandomWalk(0.0),
        lambda unit: ju.Matern(2 * unit, 100.0),
    ],
)
def test_a_healthy_mode_competes_with_faults_that_have_priors(prior):
    bank, modes = gauges(prior), np.repeat(["a", "healthy", "b", "c", "healthy"], 80)
    run, _ = lying(bank, modes)
    estimate = ju.ulise(bank, y := with_gaps(run.y))
    assert (named(estimate) == modes).mean() > 0.95
    assert_honest(estimate, run.x)
    y_units = np.array([1e5, 1, 3e-4])
    scaled = ju.ulise(gauges(prior, y_units=y_units, d_units=(7e-3, 50, 1)), y * y_units)
    assert_allclose(scaled.mode_probability, estimate.mode_probability, atol=1e-9)


@pytest.mark.slow
def test_modes_may_differ_in_the_rank_of_H_and_take_x_from_one_another():
    """Alone, case 4 would never determine x from an unknown start."""
    bank = ju.Switched({str(i): ju.examples.fault(i).system for i in (3, 4, 6)}, stay=0.98)
    modes, k = np.repeat(list("3464"), 60), np.arange(240)
    d = np.c_[2 + np.sin(k / 9), 3 * np.cos(k / 13), 3 * np.sign(np.sin(k / 7))]
    run = ju.simulate(bank, KEY, d, modes=modes)
    estimate = ju.ulise(bank, run.y)
    assert np.isnan(ju.ulise(bank["4"], run.y).x[20]).any() and np.isfinite(estimate.x[20:]).all()
    assert (named(estimate) == modes).mean() > 0.95
    assert_honest(estimate, run.x)
    assert np.nanmean(abs(estimate.d - d) < 2 * estimate.d_std) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("walks", [None, (0.1, 0.1, 1e-8)])
def test_forces_and_a_sensor_fault_on_a_frame_in_SI_units_and_float32(float32, walks):
    """The forces show in the accelerometers at once, and still move the frame a step later."""
    stiffness, forces = np.array([[2, -1], [-1, 1]]), np.eye(4, 2, -2) / 1e3
    A = np.vstack([np.eye(2, 4, 2), np.hstack([-1e3 * stiffness, -0.5 * stiffness])])
    frame = ju.discretize(
        A=A,
        C=np.vstack([np.eye(2, 4), A[2:]]),
        G=np.c_[forces, np.zeros(4)],
        H=np.c_[forces, np.eye(4, 1)],
        Q=[0, 0, 1e-8, 1e-8],
        R=[1e-12, 1e-12, 1e-6, 1e-6],
        dt=1e-3,
    )
    names = ["lower", "upper", "sensor"]
    systems = {"healthy": frame.replace(G=None, H=None, inputs=None)} if walks else {}
    for i, name in enumerate(names):
        own = frame.replace(G=frame.G[:, i, None], H=frame.H[:, i, None], inputs=[name])
        systems[name] = own.with_priors({0: walks and ju.RandomWalk(walks[i])})
    modes = np.repeat(["lower", "healthy" if walks else "sensor", "upper", "sensor", "lower"], 80)
    run = ju.simulate(frame, KEY, [100, -200, 5e-5] * (modes[:, None] == np.array(names)))
    estimate = ju.ulise(ju.Switched(systems, stay=0.99), run.y)
    assert (named(estimate) == modes).mean() > 0.95
    assert_honest(estimate, run.x)


@pytest.mark.slow
def test_a_mode_that_was_ruled_out_for_long_can_return_in_float32(float32):
    bank, modes = gauges(stay=1), np.repeat(["a", "c"], [5000, 45_000])
    estimate = ju.ulise(bank, lying(bank, modes)[0].y)
    assert estimate.ok and estimate.mode_probability.dtype == np.float32
    assert_allclose(estimate.mode_probability.sum(1), 1, atol=1e-5)
    assert_array_equal(estimate.mode_probability[np.array([4999, -1])], np.eye(3)[::2])


@pytest.mark.slow
def test_online_is_offline_and_survives_a_bad_sample(tank):
    *_, y, expected = tank
    bank, state, updates = gauges(), ju.online.init(gauges()), []
    for sample in y:
        state, update = ju.online.step(bank, state, sample)
        updates.append(update)
    for name in ("x", "x_std", "mode_probability"):
        assert_close([getattr(one, name) for one in updates], getattr(expected, name), 1e-10)
    assert_close(
        [one.d for one in updates[1:]] + [ju.online.latest(bank, state)[0]], expected.d, 1e-10
    )
    assert_allclose(sum(one.log_likelihood for one in updates), expected.log_likelihood)
    with pytest.raises(ju.DataError, match=r"y\[1\] is inf"):
        ju.online.step(bank, state, [0, np.inf, 0])
    with pytest.raises(ju.DataError, match="3 outputs"):
        ju.online.step(bank, state, np.zeros(2))


@pytest.mark.slow
def test_modes_may_differ_in_their_known_inputs_and_lack_a_variance():
    R = np.array([1, np.nan, 1, np.nan])
    coasting = ju.System(A=1, C=1, Q=0.1, R=R)
    bank = ju.Switched({"off": coasting, "on": coasting.replace(B=1, D=1)}, stay=0.9)
    y, u = ju.simulate(bank, KEY, np.zeros((4, 0)), np.ones(4), modes="on").y, np.ones(4)
    assert_array_equal(np.isnan(y[:, 0]), np.isnan(R))
    running = ju.online.Filter(bank, P0=1)
    with pytest.raises(ju.DataError, match="known input is missing"):
        running.step(y[0], previous_u=0.0)
    found = [running.step(y[k], 1.0).mode_probability for k in range(3)]
    assert_allclose(found, ju.ulise(bank, y, u, P0=1).mode_probability[:3])
    with pytest.raises(ju.DataError, match="Give its variance"):
        running.step(0.0, 1.0)


@pytest.mark.slow
def test_batches_jit_and_vmap(tank):
    *_, y, expected = tank
    assert_close(
        ju.ulise(gauges(), [y[:50], y]).mode_probability[1], expected.mode_probability, 1e-10
    )

    def run(stay):
        return ju.ulise(gauges(stay=stay), y)

    found = jax.jit(jax.vmap(run))(jnp.array([0.98, 1.5]))
    assert_close(found.d[0], expected.d, 1e-10)
    assert_array_equal(found.ok, [True, False])
    assert np.isnan(found.mode_probability[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("prior", [None, ju.RandomWalk])
def test_gradients_match_differences(prior):
    y = with_gaps(lying(gauges(), LIARS)[0].y)[80:130]

    def loss(theta):
        size = prior and (lambda unit: prior(theta[2] / 10))
        estimate = ju.ulise(gauges(size, R=NOISE * theta[:3], Q=theta[3], stay=theta[4]), y)
        return estimate.log_likelihood + (estimate.mode_probability**2).sum() + estimate.x_std.sum()

    theta, step = np.array([1.2, 0.8, 1.1, 0.02, 0.9]), 1e-6
    expected = [(loss(theta + e) - loss(theta - e)) / (2 * step) for e in step * np.eye(5)]
    assert_allclose(jax.jit(jax.grad(loss))(theta), expected, rtol=1e-5, atol=1e-5)


def test_the_likelihood_is_that_of_the_modes_where_they_are_clear(tank):
    y = np.array(tank[0].y)
    y[0] = np.nan  # as in `tank`, so that nothing compiles
    H = np.eye(3)[:, :, None][np.searchsorted(list("abc"), LIARS)]
    for R in (NOISE, NOISE * [0.5, 1, 1]):
        chain = np.log(1 / 3) + 197 * np.log(0.98) + np.log(0.01)
        expected = ju.log_likelihood(gauges(R=R)["a"].replace(H=H), y) + chain
        assert abs(ju.ulise(gauges(R=R), y).log_likelihood - expected) < 1


@pytest.mark.slow
def test_fit_finds_the_noise_whichever_gauge_lies_most():
    y_units = np.array([1e3, 1, 1])
    y = lying(gauges(y_units=y_units), np.repeat(["a", "b", "c"], [1200, 400, 400]))[0].y

    def build(params):
        return gauges(y_units=y_units, R=params["R"], Q=params["Q"])

    fit = ju.fit(build, y, params={"R": np.full(3, 0.02), "Q": 0.03}, positive=True)
    assert fit.converged
    assert_allclose([*fit.params["R"], fit.params["Q"]], [*NOISE, 0.01], rtol=0.2)
    assert_allclose(fit.log_likelihood, ju.ulise(fit.system, y).log_likelihood)


@pytest.mark.slow
def test_fit_finds_each_modes_noise():
    def bank(calm, rough):
        level = ju.System(A=0.95, C=1, Q=calm, R=0.01)
        return ju.Switched({"calm": level, "rough": level.replace(Q=rough)}, stay=0.98)

    y = ju.simulate(bank(0.01, 1.0), KEY, np.zeros((3000, 0))).y
    fit = ju.fit(bank(0.05, 0.3), y, R=None, P0=1.0)
    assert fit.converged and "rough.Q" in repr(fit)
    assert_allclose([system.Q[0, 0] for system in fit.system.systems], [0.01, 1], rtol=0.15)


@pytest.mark.slow
def test_a_fixed_bank_has_a_gradient_in_all_its_leaves(flight):
    y = flight[1]
    slopes = eqx.filter_grad(ju.log_likelihood)(aircraft(stay=1, initial="left"), y, **START)
    expected = jax.grad(ju.log_likelihood)(aircraft(stay=1)["left"], y, **START)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert_allclose(slopes["left"].Q, expected.Q, rtol=1e-7)


@pytest.mark.slow
def test_a_heading_passes_through_pi():
    names = {"states": ["heading"], "outputs": ["compass"], "controls": ["one"]}
    plain = {
        rate: ju.System(A=1, B=float(rate), C=1, Q=1e-4, R=0.01, **names) for rate in ("0", "0.3")
    }
    wrapping = {rate: each.replace(angles=["heading", "compass"]) for rate, each in plain.items()}
    modes, u, start = np.repeat(["0", "0.3"] * 2, 50), np.ones(200), {"x0": 3.1, "P0": 0.01}
    expected, found = (
        ju.ulise(
            bank, ju.simulate(bank, KEY, np.zeros((200, 0)), u, modes=modes, **start).y, u, **start
        )
        for bank in (ju.Switched(each, stay=0.95) for each in (plain, wrapping))
    )
    assert_allclose(found.x, np.angle(np.exp(1j * expected.x)), atol=1e-9)
    assert_allclose(found.mode_probability, expected.mode_probability, atol=1e-9)


@pytest.mark.slow
def test_divergence_is_reported_only_if_no_other_mode_can_stop_it():
    seen = ju.System(A=1, C=1, Q=1, R=1)
    modes, y = {"seen": seen, "blind": seen.replace(C=0)}, np.linspace(0, 20, 30)
    assert ju.ulise(ju.Switched(modes, stay=0.9), y, P0=1).ok
    with pytest.warns(ju.EstimationWarning, match="In mode 'blind'.*diverging"):
        assert ju.ulise(ju.Switched(modes, stay=1), y, P0=1).status == ju.Status.DIVERGING


@pytest.mark.slow
@pytest.mark.parametrize("modes", [None, np.repeat(["healthy", "b"], 15)])
def test_monte_carlo_finds_honest_bands(modes):
    bank = gauges(ju.White, stay=0.9)
    result = ju.monte_carlo(
        bank, KEY, lambda key: jax.random.normal(key, (30, 3)), runs=600, x0=5.0, P0=1, modes=modes
    )
    assert result.ok and result.inputs == bank.inputs
    assert 0.9 < (result.x_rmse / result.x_std).mean() < 1.1
    if modes is None:
        assert 0.9 < (result.d_rmse / result.d_std).mean() < 1.1


@pytest.mark.slow
def test_the_vmap_over_modes_that_accelerators_use(monkeypatch):
    bank = gauges()
    y = with_gaps(np.array(lying(bank, LIARS)[0].y))
    expected, traced = ju.ulise(bank, y), []
    jax.clear_caches()
    gpu = types.SimpleNamespace(default_backend=lambda: traced.append(1) or "gpu")
    monkeypatch.setattr(arrangement, "jax", types.SimpleNamespace(**vars(jax) | vars(gpu)))
    found = ju.ulise(bank, y)
    jax.clear_caches()
    assert traced
    assert_allclose(found.mode_probability, expected.mode_probability, atol=1e-9)
    assert_close(found.x, expected.x, 1e-9)
