"""Both solvers against the plain Gaussian density, and the compiled one against the dense one."""

import itertools

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from problems import OPTIONS, Problem, noise
from reference import log_marginal
from scipy import stats
from scipy.special import logsumexp

from nmrmodels.core import parameters as slot
from nmrmodels.core.kernels.bins import gaussian_as_exponentials
from nmrmodels.core.kernels.orthant import cut_normal, draw_in_orthant
from nmrmodels.core.op import log_potential
from nmrmodels.core.solvers.compiled import CompiledSolver, solver_for
from nmrmodels.core.solvers.dense import DenseSolver


def option_sets():
    rng = np.random.default_rng(0)
    mixed = [[name for name in OPTIONS if rng.random() < 0.35] for _ in range(70)]
    return [[], *([name] for name in OPTIONS), *mixed]


every_problem = pytest.mark.parametrize(
    ("seed", "options"), list(enumerate(option_sets())), ids=str
)


@every_problem
def test_dense_solver_equals_the_gaussian_density_of_the_data(seed, options):
    problem = Problem(set(options) - {"positive"}, seed)
    value = DenseSolver(problem.description).log_likelihood(*problem.one())[0]
    assert value == pytest.approx(problem.plain_density(), abs=1e-5)


@every_problem
def test_compiled_solver_equals_the_dense_one(seed, options):
    problem = Problem(options, seed)
    fast, dense = solver_for(problem.description), DenseSolver(problem.description)
    particles = problem.particles(seed)
    np.testing.assert_allclose(
        fast.log_likelihood(*particles), dense.log_likelihood(*particles), 0, 1e-5
    )

    first, second = (solver.fit(problem.shared, problem.terms) for solver in (fast, dense))
    for name in ("coefficients", "norms", "residual", "misfit"):
        np.testing.assert_allclose(
            getattr(first, name), getattr(second, name), 1e-6, 1e-6, err_msg=name
        )
    pairs = problem.copies(6)
    for array in pairs:
        step = 1e-7 * np.random.default_rng(seed).standard_normal(array[::2].shape) * array[::2]
        array[::2], array[1::2] = array[::2] + step, array[::2] - step
    pairs[1][..., slot.STARTS_LINE] = problem.terms[:, slot.STARTS_LINE]
    slopes = fast.slope_products(first, *pairs)[0], dense.slope_products(second, *pairs)[0]
    np.testing.assert_allclose(*slopes, 0, 5e-3 * slopes[1].max())


@every_problem
def test_gradient_equals_differences(seed, options):
    problem, rng = Problem(options, seed), np.random.default_rng(seed)
    solver, (shared, terms) = solver_for(problem.description), problem.one()
    _, d_shared, d_terms = solver.value_and_gradient(shared, terms)
    for _ in range(2):
        step = 1e-6 * rng.standard_normal(shared.shape) * shared
        move = 1e-6 * rng.standard_normal(terms.shape) * np.minimum(abs(terms), 1)
        step[:, slot.MISSHAPEN] = move[..., [slot.STARTS_LINE, slot.OWN_PHASE]] = 0
        up, down = (solver.log_likelihood(shared + k * step, terms + k * move)[0] for k in (1, -1))
        parts = np.append(d_shared * step, d_terms * move)
        # With σ integrated out, a cut's gradient is differenced, and so feels the cut's tolerance.
        share = 1e-3 if "positive" in options and "sigma" not in options else 1e-4
        assert parts.sum() == pytest.approx(
            (up - down) / 2, abs=share * np.linalg.norm(parts) + 1e-10
        )


@pytest.mark.parametrize(
    "options",
    [[], ["own_phase"], ["rho"], ["region"], ["solvent"], ["misshapen"], ["coloured"]],
    ids=str,
)
@pytest.mark.parametrize("amplitude", [1e2, 1e3, 1e5])
def test_high_dynamic_range(options, amplitude):
    problem = Problem(options, 3, amplitude=amplitude, n_points=2048)
    assert problem.disagreement() < 1e-4


def test_solvent_is_stable_at_high_orders():
    assert Problem(["solvent"], 5, amplitude=1e6, n_points=512, order=24).disagreement() < 1e-3


@pytest.mark.parametrize("options", [[], ["region"]], ids=str)
def test_undamped_lines_on_a_bin_and_across_the_nyquist_edge(options):
    problem = Problem(options, 0, n_points=200)
    problem.terms[:, slot.DECAY] = 0
    problem.terms[:, slot.FREQUENCY] = [0, 50, -499.9, 499.9]
    assert problem.disagreement() < 1e-6
    value = DenseSolver(problem.description).log_likelihood(*problem.one())[0]
    assert value == pytest.approx(problem.plain_density(), abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["rho", "envelope"],
        ["coloured"],
        ["misshapen", "multiplet"],
        ["misshapen", "region", "envelope"],
    ],
    ids=str,
)
def test_local_expansions_change_nothing(options):
    problem, rng = Problem(options, 1, n_points=1500), np.random.default_rng(1)
    shared, terms = problem.copies(300)
    terms[..., :2] += rng.standard_normal((300, 4, 2)) * np.geomspace(0.01, 3, 300)[:, None, None]
    solver = CompiledSolver(problem.description)
    values = solver.near(solver.fit(problem.shared, problem.terms)).log_likelihood(shared, terms)
    assert not solver.design.expansions.size
    np.testing.assert_allclose(values, solver.log_likelihood(shared, terms), 0, 1e-7)


@pytest.mark.parametrize("solver", [CompiledSolver, DenseSolver])
def test_impossible_points_are_rejected_without_an_error(solver):
    problem = Problem(["rho", "sigma"], 0)
    shared, terms = problem.copies(5)
    shared[0, slot.RHO], shared[1, slot.SIGMA], terms[2, 0, 0] = 1, -1, np.nan
    terms[3, 1] = terms[3, 0]
    terms[3, :, slot.BETA] = 1e-12
    values = solver(problem.description).log_likelihood(shared, terms)
    assert (values[:4] == -np.inf).all()
    assert values[4] == pytest.approx(problem.plain_density(), abs=1e-6)


@pytest.mark.parametrize(
    "options", [["rho"], ["misshapen"], ["misshapen", "rho"], ["solvent", "positive"]], ids=str
)
def test_both_solvers_draw_from_one_posterior(options):
    problem, rng = Problem(options, 2, amplitude=2), np.random.default_rng(0)
    fast = CompiledSolver(problem.description).draw(*problem.copies(20_000), rng)
    dense = DenseSolver(problem.description).draw(*problem.copies(600), rng)
    first, second = (
        np.column_stack([x.coefficients, x.departures, x.sigma]) for x in (fast, dense)
    )
    varies = (first != 0).mean(axis=0) > 0.5
    first, second = first[:, varies], second[:, varies]
    assert (abs(first.mean(axis=0) - second.mean(axis=0)) < 0.2 * first.std(axis=0)).all()
    np.testing.assert_allclose(first.std(axis=0), second.std(axis=0), rtol=0.15)


def test_amplitude_draws_follow_the_closed_form():
    problem = Problem(["rho"], 2)
    fit = DenseSolver(problem.description).fit(problem.shared, problem.terms)
    drawn = CompiledSolver(problem.description).draw(
        *problem.copies(20_000), np.random.default_rng(0)
    )
    variance = fit.misfit / (problem.description.n_values - 2)
    sd = np.sqrt(variance * np.diag(np.linalg.inv(fit.factor @ fit.factor.T)))
    assert np.mean(drawn.sigma**2) == pytest.approx(variance, rel=0.005)
    assert (np.abs(drawn.coefficients.mean(axis=0) - fit.amplitudes) < 0.03 * sd).all()
    np.testing.assert_allclose(drawn.coefficients.std(axis=0), sd, rtol=0.03)


@pytest.mark.parametrize("positive", [False, True])
def test_solvers_equal_numerical_integration(positive):
    rng, rho, beta = np.random.default_rng(0), 0.5, 0.4
    line = np.exp((2j - 0.2) * np.arange(24))
    basis = np.array([line, line * np.exp(0.3j * np.arange(24))])
    data, sample = 0.7 * basis[0] - 0.5 * basis[1] + noise(rng, 24), noise(rng, 3)
    grid, log_sigma = np.arange(0.0125 if positive else -4.9875, 5, 0.025), np.linspace(-1, 1.5, 51)
    amplitudes = np.array(list(itertools.product(grid, grid)))
    errors = np.column_stack([data - amplitudes @ basis, np.tile(sample, (len(amplitudes), 1))])
    x, y = errors.real, errors.imag
    squares = np.sum(x**2 - 2 * rho * x * y + y**2, axis=1) / (1 - rho**2)
    precision, variance = beta**2 * np.sum(abs(basis) ** 2, axis=1), np.exp(2 * log_sigma)[:, None]
    joint = -(squares + amplitudes**2 @ precision) / (2 * variance)
    joint -= 27 * np.log(2 * np.pi * variance * np.sqrt(1 - rho**2))
    joint += 0.5 * np.log(precision.prod()) - np.log(2 * np.pi * variance) + positive * np.log(4)
    given_sigma = logsumexp(joint, axis=1) + 2 * np.log(0.025)
    integrated = logsumexp(given_sigma) + np.log(log_sigma[1] - log_sigma[0])

    options = {"rho": rho, "noise_sample": sample, "positive": positive}
    for solver, tolerance in itertools.product(
        (CompiledSolver, DenseSolver), [0.03 if positive else 1e-5]
    ):
        fixed = log_marginal(
            data, basis, beta, sigma=np.exp(log_sigma[20]), solver=solver, **options
        )
        assert fixed == pytest.approx(given_sigma[20], abs=tolerance)
        assert log_marginal(data, basis, beta, solver=solver, **options) == pytest.approx(
            integrated, abs=tolerance
        )


@pytest.mark.parametrize("seed", range(6))
def test_a_cut_normal_has_the_mass_and_the_draws_that_rejection_gives(seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((4, 6))
    covariance, mean = root @ root.T, rng.standard_normal(4) - 0.5
    plain = rng.multivariate_normal(mean, covariance, 4_000_000)
    inside = plain[(plain > 0).all(axis=1)]
    assert cut_normal(mean, covariance, 0)[0] == pytest.approx(
        np.log(len(inside) / len(plain)), abs=0.1
    )

    factor = np.linalg.cholesky(np.linalg.inv(covariance))
    drawn = np.array(
        [draw_in_orthant(factor, mean, np.ones(4, bool), 1.0, 9, 1.0, rng)[0] for _ in range(2000)]
    )
    assert min(stats.ks_2samp(drawn, inside).pvalue) > 1e-3


@pytest.mark.parametrize("z", [-1e4, -300, -21, -19, 0, 6])
def test_one_cut_amplitude_is_exact_far_into_the_tail(z):
    value = cut_normal(np.array([2.0 * z]), np.array([[4.0]]), 0)[0]
    assert value == pytest.approx(stats.norm.logcdf(z), rel=1e-6, abs=1e-9)


def test_gaussian_as_exponentials():
    x, (poles, weights) = np.linspace(0, 40, 4001), gaussian_as_exponentials()
    np.testing.assert_allclose(np.exp(np.outer(x, poles)) @ weights, np.exp(-(x**2)), 0, 1e-10)


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.parametrize("more", [[], ["misshapen"]], ids=str)
def test_op_passes_verify_grad(more):
    problem = Problem(["rho", "sigma", "multiplet", "own_phase", *more], 0)
    solver, free = (
        solver_for(problem.description),
        np.isin(np.arange(slot.N_FIELDS), [0, 1, 3, 5, 8]),
    )

    def potential(shared, terms):
        shared = shared[slot.MISSHAPEN].set(problem.shared[slot.MISSHAPEN])
        return log_potential(solver, shared, pt.where(free, terms, problem.terms))

    pytensor.gradient.verify_grad(
        potential, [problem.shared, problem.terms], rng=np.random.default_rng(0), mode="NUMBA",
        eps=1e-7, abs_tol=1e-3,
    )  # fmt: skip
    value = potential(pt.constant(problem.shared), pt.constant(problem.terms)).eval(
        mode="FAST_COMPILE"
    )
    assert value == pytest.approx(problem.plain_density(), abs=1e-6)


def test_a_description_cannot_be_changed():
    description = Problem([], 0).description
    with pytest.raises(AttributeError):
        description.positive = True
    with pytest.raises(ValueError, match="read-only"):
        description.values[0] = 0
