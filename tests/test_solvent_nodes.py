"""The solvent's sums over a quadrature's nodes, against the dense solver's over the samples."""

from dataclasses import replace

import numpy as np
import pytest
from problems import Problem, noise

from nmrmodels.core import parameters as slot
from nmrmodels.core.columns import solvent as solvent_slot
from nmrmodels.core.columns.solvent import solvent_basis
from nmrmodels.core.solvers.compiled import CompiledSolver
from nmrmodels.core.solvers.dense import DenseSolver


def wandering(problem, count, rng):
    """Particles whose solvent and first line lie ever further from the known solvent."""
    shared, terms = problem.copies(count)
    own = shared[:, problem.description.slots[problem.description.solvent]]
    own[:, solvent_slot.FREQUENCY] += rng.standard_normal(count) * np.geomspace(1e-3, 30, count)
    own[:, solvent_slot.DECAY] *= np.exp(rng.standard_normal(count) * np.geomspace(1e-3, 2, count))
    gaps = rng.permutation(np.geomspace(3, 1000, count)) * rng.choice([-1, 1], count)
    terms[:, 0, slot.FREQUENCY] = own[:, solvent_slot.FREQUENCY] + gaps
    return shared, terms


def solver_near(problem):
    solver = CompiledSolver(problem.description)
    near = solver.near(solver.fit(problem.shared, problem.terms))
    assert near.design.solvent_nodes.size
    return near


@pytest.mark.parametrize("order", [2, 6, 24])
@pytest.mark.parametrize(
    "options",
    [[], ["offset", "own_phase", "sample"], ["multiplet", "envelope", "sigma"], ["apodised"]],
    ids=str,
)
def test_nodes_change_nothing_near_the_solvent_or_far_from_it(options, order):
    problem = Problem(["solvent", *options], order, n_points=800, order=order)
    particles = wandering(problem, 6 if order == 24 else 30, np.random.default_rng(order))
    np.testing.assert_allclose(
        solver_near(problem).log_likelihood(*particles),
        DenseSolver(problem.description).log_likelihood(*particles),
        0,
        1e-6,
    )


@pytest.mark.parametrize("line_size", [1e-6, 1.0])
def test_nodes_keep_their_digits_beside_a_huge_solvent(line_size):
    problem = Problem(["solvent"], 1, amplitude=1e6, n_points=800, order=12)
    lines = sum(row for row, *_ in problem.columns((1, 1))[:4])
    solvent = solvent_basis(problem.time, *problem.solvent[:2], 5).T @ [1, 0.5j, -0.3, 0.1j, 0.1]
    values = 1e6 * (10 * solvent + line_size * lines) + noise(np.random.default_rng(0), 800)
    problem.description = replace(problem.description, values=values)
    expected = DenseSolver(problem.description).log_likelihood(*problem.one())
    assert solver_near(problem).log_likelihood(*problem.one()) == pytest.approx(expected, abs=1e-4)


def test_a_fit_and_a_gradient_do_not_depend_on_the_nodes():
    problem = Problem(["solvent", "offset"], 2, n_points=800)
    near, dense = solver_near(problem), DenseSolver(problem.description)
    first, second = (x.fit(problem.shared, problem.terms) for x in (near, dense))
    np.testing.assert_allclose(first.residual, second.residual, 0, 1e-8)
    own, expected = (x.value_and_gradient(*problem.one()) for x in (near, dense))
    np.testing.assert_allclose(own[1][:, slot.N_NOISE :], expected[1][:, slot.N_NOISE :], 1e-4)
    np.testing.assert_allclose(own[2], expected[2], 1e-4, 1e-4)
