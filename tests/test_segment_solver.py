"""Every solver against the dense one, and a surveyed model's densities against each other."""

import numpy as np
import pymc as pm
import pytest
from every_model import MODELS
from scipy import stats

import nmrmodels as nm
from nmrmodels.core import triangles
from nmrmodels.core.solvers.dense import DenseSolver
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.whole.blocks import expanded
from nmrmodels.inference.whole.joint import Joint
from nmrmodels.inference.whole.mode import best_mode
from nmrmodels.inference.whole.placement import first_points

SURVEYED = ["spectrum", "other lines", "spins"]


def near_the_fit(name, count):
    """A model's solver, and its arguments at a few draws."""
    model = MODELS[name]()
    function, posterior = ModelFunction(model), nm.laplace(model, draws=count, random_seed=0)
    own = posterior["posterior"]
    values = {x.name: own.get(f"model_{x.name}", own[x.name]).values[0] for x in model.free_RVs}
    return function.parts[0].solver, *function.parameters(function.points_from(values, count))[1:]


@pytest.mark.filterwarnings("ignore::nmrmodels.FitWarning")
@pytest.mark.parametrize(
    "name, kind",
    [
        ("lines", "CompiledSolver"),
        ("solvent", "CompiledSolver"),
        ("metabolites", "TemplateSolver"),
        ("spectrum", "SegmentSolver"),
        ("other lines", "SegmentSolver"),
        ("spins", "SegmentSolver"),
    ],
)
def test_every_solver_equals_the_dense_one(name, kind):
    solver, shared, terms = near_the_fit(name, 4)
    assert type(solver).__name__ == kind
    expected = DenseSolver(solver.description).log_likelihood(shared, terms)
    np.testing.assert_allclose(solver.log_likelihood(shared, terms), expected, rtol=0, atol=2e-3)


def test_a_surveyed_potential_is_a_normal_density():
    """With its covariance written out, from the record that a result stores."""
    fid = nm.simulate([-200, 30, 250], 12, [40, 20, 60], n_points=256, random_seed=0)
    with pm.Model() as model:
        nm.marginal("fid", None, fid, sigma=1.1, other_lines=True, lineshape="lorentzian")
    function = ModelFunction(model)
    _, shared, terms = function.parameters(first_points(Joint(function), None)[0][0][None, :-18])
    description, time = function.parts[0].solver.description, fid["time"].values
    frequency, decay, _, _, _, phase, delay, share, beta = terms[0].T[..., None]
    lines = np.exp(1j * phase + 2j * np.pi * frequency * (time + delay) - decay * time) / beta
    first = description.extras[0].picked / shared[0, 5:11, None]
    noise = description.whitening.colour(np.eye(len(time), dtype=complex))
    rows = np.vstack([lines, 1j * share * lines, first, 1j * first, noise, 1j * noise]).view(float)
    covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(1.1**2 * rows.T @ rows))
    expected = stats.multivariate_normal(cov=covariance).logpdf(fid.values.view(float))
    found = function.parts[0].solver.log_likelihood(shared, terms)[0] - description.log_constant
    assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("name", SURVEYED)
def test_the_solvers_gradient_equals_differences(name):
    solver, shared, terms = near_the_fit(name, 1)
    _, *gradients = solver.value_and_gradient(shared, terms)
    rng = np.random.default_rng(0)
    for index in [(0, ...), *((1, (..., x)) for x in (0, 1, 3, 5, 6, 7, 8))]:
        steps = [np.zeros(shared.shape), np.zeros(terms.shape)]
        own = (shared, terms)[index[0]][index[1]]
        steps[index[0]][index[1]] = 1e-6 * np.minimum(abs(own), 1) * rng.standard_normal(own.shape)
        above, below = (
            solver.log_likelihood(shared + x * steps[0], terms + x * steps[1]) for x in (1, -1)
        )
        expected = sum(np.vdot(*pair) for pair in zip(gradients, steps, strict=True))
        assert (above - below)[0] / 2 == pytest.approx(expected, rel=0.01, abs=2e-9), index


@pytest.mark.parametrize("name", SURVEYED)
def test_the_joint_density_is_the_potential_times_the_amplitudes_posterior(name):
    joint, rng = Joint(ModelFunction(MODELS[name]())), np.random.default_rng(0)
    mode = best_mode(joint, *first_points(joint, rng)[0], lambda _: None)
    solver = joint.pieces[0].solver
    near, (points, exists) = expanded(mode), mode.draw(4, rng)
    log_prior, shared, terms = joint.model.parameters(
        joint.own_points(points, exists)[:, : joint.n_own]
    )
    log_prior -= joint.is_binary.sum() * (np.log(2 / np.pi) - 1) / 2  # the binary ones' sizes
    expected = log_prior + solver.log_likelihood(shared, terms)
    half, sigmas = solver.description.n_values / 2, np.exp(points[:, joint.n_own])
    for row, sigma in enumerate(sigmas):
        fit = solver.fit(shared[row], terms[row])
        is_there = np.append(np.ones(len(solver.functions.picked)), exists[row]) > 0
        kept = np.repeat(is_there, 2)
        gaps = (joint.coefficients(points[row], terms[row])[0] - fit.coefficients).view(float)[kept]
        factor = fit.factor[np.ix_(kept, kept)]
        expected[row] += stats.norm.logpdf(gaps @ factor, 0, sigma).sum()
        expected[row] += np.log(np.diag(factor)).sum() + np.log(2 * sigma**2)
        expected[row] += stats.invgamma.logpdf(sigma**2, half, scale=fit.misfit / 2)
    tolerance = 0.3 if joint.patterns else 0.1  # a pattern's polynomial leaves out small terms
    np.testing.assert_allclose(-near.exact_energy(points, exists), expected, 0, tolerance)

    # The tables follow the graphs, and the gradient follows the tables.
    energy, gradient = near.energy(points, exists)
    assert np.ptp(energy - near.exact_energy(points, exists)) < 0.01
    steps = 1e-4 * (mode.is_free * rng.standard_normal(points.shape)) @ mode.root.T
    steps *= np.append(exists, np.ones((4, 1)), axis=1)[:, joint.owners]
    above, below = (near.energy(points + x, exists)[0] for x in (steps, -steps))
    np.testing.assert_allclose((above - below) / 2, np.vecdot(gradient, steps), atol=1e-7)


@pytest.mark.parametrize("size", [0, 5, 1031])
def test_a_covariance_root_inverts_its_matrix(size):
    rows = np.random.default_rng(size).standard_normal((size + 50, size)) * np.logspace(0, 6, size)
    root = triangles.covariance_root(rows.T @ rows)
    assert not np.tril(root, -1).any()
    np.testing.assert_allclose((rows @ root).T @ (rows @ root), np.eye(size), atol=1e-7)


def test_a_covariance_that_is_not_positive_definite_is_an_error():
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        triangles.inverse_root(np.array([[1, 2], [0, 1]]))
