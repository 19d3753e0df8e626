"""The marginal likelihood of given functions, for tests that integrate it by quadrature."""

import numpy as np

from nmrmodels.core.columns.functions import ConstantFunctions
from nmrmodels.core.description import Description
from nmrmodels.core.noise import Noise
from nmrmodels.core.observation import Observation
from nmrmodels.core.parameters import N_FIELDS
from nmrmodels.core.solvers.dense import DenseSolver
from nmrmodels.core.whitening import Whitening


def _solver_and_parameters(data, basis, beta, sigma=None, rho=0.0, solver=DenseSolver, **more):
    observation = Observation(np.arange(len(data)) * 1.0)
    description = Description(
        values=data,
        whitening=Whitening(observation, Noise()),
        extras=(ConstantFunctions(observation, basis, False),),
        correlated=rho != 0,
        integrate_sigma=sigma is None,
        **more,
    )
    shared = np.array([sigma or 0.0, rho, 0, 0, 0, *[beta] * len(basis)])
    return solver(description), shared, np.zeros((0, N_FIELDS))


def log_marginal(data, basis, beta, **options):
    """Each of the complex functions `basis` has a real amplitude."""
    solver, shared, terms = _solver_and_parameters(data, basis, beta, **options)
    return solver.log_likelihood(shared[None], terms[None])[0]


def linear_fit(data, basis, beta):
    solver, shared, terms = _solver_and_parameters(data, basis, beta)
    return solver.fit(shared, terms)
