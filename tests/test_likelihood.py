"""The fast kernels against the dense QR reference, and that reference against quadrature."""

import itertools

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.special import logsumexp

from nmrmodels.likelihood import design as layout
from nmrmodels.likelihood.amplitudes import draw_amplitudes
from nmrmodels.likelihood.build import Structure, make_design
from nmrmodels.likelihood.dense import dense_fit, solvent_basis
from nmrmodels.likelihood.envelopes import gaussian_as_exponentials, shared_shape
from nmrmodels.likelihood.gradient import value_and_gradient
from nmrmodels.likelihood.op import log_potential
from nmrmodels.likelihood.potential import log_likelihood
from nmrmodels.likelihood.region import to_bins
from nmrmodels.likelihood.sums import expand_about

OPTIONS = [
    "own_phase", "multiplet", "gaussian", "uneven", "sigma", "rho", "noise", "offset", "basis",
    "solvent", "shape", "region",
]  # fmt: skip


def noise(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


class Case:
    """A random problem with the given options, as the kernels and as the reference see it."""

    def __init__(self, options, seed, amplitude=5.0, n_points=None, order=4):
        self.options = options = set(options)
        if "region" in options:
            options -= {"uneven", "rho", "solvent"}
        rng = np.random.default_rng(seed)
        n_points = n_points or int(rng.integers(70, 300))
        self.time = 1e-3 * (np.arange(n_points) + rng.choice([0, 2.7]))
        if "uneven" in options:
            self.time = np.sort(rng.uniform(0, n_points * 1e-3, n_points))
        self.bins = np.arange(-n_points // 3, n_points // 4) if "region" in options else None
        n_samples = n_points if self.bins is None else len(self.bins)

        terms = np.zeros((4, layout.N_COLUMNS))
        terms[:, layout.FREQUENCY] = rng.uniform(-300, 200, 4)
        terms[1, layout.FREQUENCY] = terms[0, layout.FREQUENCY] + rng.uniform(1, 5)
        terms[:, layout.DECAY] = np.exp(rng.uniform(0, 5, 4))
        terms[:, layout.GAUSSIAN] = rng.uniform(1, 30, 4) * ("gaussian" in options)
        terms[:, layout.WEIGHT] = rng.uniform(0.5, 2, 4)
        terms[:, layout.STARTS_LINE] = [1, 1, "multiplet" not in options, 1]
        terms[:, layout.PHASE], terms[:, layout.DELAY] = rng.uniform(-3, 3), rng.normal(0, 1e-3)
        terms[:, layout.OWN_PHASE] = np.array([1, 1, 1, 0]) * ("own_phase" in options)
        terms[:, layout.BETA] = rng.uniform(0.02, 0.2) / amplitude
        self.terms = terms

        self.structure = structure = Structure(
            bins=self.bins,
            fixed_functions=list(noise(rng, 2 * ("offset" in options), n_samples)),
            basis_own_phase=[False, True] * ("basis" in options),
            noise_sample=noise(rng, 30 * ("noise" in options)),
            gaussian="gaussian" in options,
            correlated="rho" in options,
            integrate_sigma="sigma" not in options,
        )
        if "solvent" in options:
            structure.order_log_prior = -np.add.outer(np.arange(order), np.arange(order)) * 1.0
        if "shape" in options:
            structure.shape = shared_shape(self.time, 20.0, 2)
        n_extra = len(structure.fixed_functions) + len(structure.basis_own_phase)
        self.shared = np.concatenate([
            [1.2, 0.6 * ("rho" in options), rng.uniform(-20, 20), rng.uniform(5, 30)],
            [0.1 / amplitude],
            rng.normal(0, 0.1, 4 * ("shape" in options)),
            rng.uniform(0.01, 0.1, n_extra),
            rng.standard_normal(len(structure.basis_own_phase) * 2 * n_samples),
        ])  # fmt: skip
        basis, _ = self.columns(self.shared, terms, (order - 1, order - 1))
        scale = amplitude / np.abs(basis).max(axis=1)
        self.data = (scale * rng.standard_normal(len(basis))) @ basis + noise(rng, n_samples)
        self.design = make_design(self.time, self.data, structure)

    def columns(self, shared, terms, orders):
        t, structure = self.time, self.structure
        rest, envelope = shared[layout.N_HEAD :], 1
        if structure.shape:
            poles, matrix = structure.shape
            envelope, rest = np.exp(np.outer(t, poles)) @ matrix @ [1, *rest[:4]], rest[4:]
        own = [True] * len(structure.fixed_functions) + structure.basis_own_phase
        values = rest[len(own) :].reshape(-1, 2, len(t if self.bins is None else self.bins))
        extras = [*structure.fixed_functions, *(values[:, 0] + 1j * values[:, 1])]
        signals = [[*item] for item in zip(extras, own, rest, strict=False)]
        for f, decay, gaussian, weight, starts, phase, delay, own_phase, beta in terms:
            turn = 1j * (2 * np.pi * f * (t + delay) + phase)
            row = weight * np.exp(turn - decay * t - (gaussian * t) ** 2) * envelope
            row = row if self.bins is None else to_bins(row, self.bins)
            if starts:
                signals.append([row, own_phase, beta])
            else:
                signals[-1][0] = signals[-1][0] + row
        pairs = [(k * row, beta) for row, own, beta in signals for k in [1, 1j][: 1 + int(own)]]
        if "solvent" in self.options:
            rows = solvent_basis(t, shared[2], shared[3], max(orders))
            pairs += [(row, shared[4]) for row in [*rows[: orders[0]], *1j * rows[: orders[1]]]]
        return tuple(np.array(part) for part in zip(*pairs, strict=True))

    def dense(self, shared, terms, orders=(0, 0)):
        return dense_fit(
            self.data,
            *self.columns(shared, terms, orders),
            sigma=shared[0] if "sigma" in self.options else None,
            rho=shared[1],
            noise_sample=self.structure.noise_sample,
        )

    def reference(self, shared, terms):
        prior = self.design.order_log_prior
        if not prior.size:
            return self.dense(shared, terms).log_likelihood
        return logsumexp([
            prior[i, j] + self.dense(shared, terms, (i + 1, j + 1)).log_likelihood
            for i, j in np.ndindex(prior.shape)
        ])  # fmt: skip

    def particles(self, seed):
        """A batch in which each particle changes one parameter, as a sampler's moves do."""
        rng = np.random.default_rng(seed)
        shared, terms = np.tile(self.shared, (8, 1)), np.tile(self.terms, (8, 1, 1))
        for particle, column in enumerate([0, 1, 2, 3, 5, 6], start=1):
            terms[particle, rng.integers(4), column] *= 1.01
        shared[7] *= 1.01
        return shared, terms


def option_sets():
    rng = np.random.default_rng(0)
    mixed = [[name for name in OPTIONS if rng.random() < 0.4] for _ in range(30)]
    return [[], *([name] for name in OPTIONS), *mixed]


every_case = pytest.mark.parametrize(
    ("seed", "options"), list(enumerate(option_sets())), ids=lambda value: str(value)
)


@every_case
def test_kernel_equals_dense_reference(seed, options):
    case = Case(options, seed)
    shared, terms = case.particles(seed)
    expected = [case.reference(*particle) for particle in zip(shared, terms, strict=True)]
    np.testing.assert_allclose(log_likelihood(case.design, shared, terms), expected, 0, 1e-6)


@every_case
def test_gradient_equals_differences_of_dense_reference(seed, options):
    case, rng = Case(options, seed), np.random.default_rng(seed)
    _, d_shared, d_terms = value_and_gradient(case.design, case.shared[None], case.terms[None])
    for _ in range(2):
        step = 1e-6 * rng.standard_normal(case.shared.shape) * case.shared
        move = 1e-6 * rng.standard_normal(case.terms.shape) * np.minimum(abs(case.terms), 1)
        move[:, [layout.STARTS_LINE, layout.OWN_PHASE]] = 0
        up = case.reference(case.shared + step, case.terms + move)
        down = case.reference(case.shared - step, case.terms - move)
        change = d_shared[0] @ step + np.sum(d_terms[0] * move)
        assert change == pytest.approx((up - down) / 2, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize("options", [[], ["own_phase"], ["rho"], ["region"], ["solvent"]], ids=str)
@pytest.mark.parametrize("amplitude", [1e2, 1e3, 1e5])
def test_high_dynamic_range(options, amplitude):
    case = Case(options, 3, amplitude=amplitude, n_points=2048)
    value = log_likelihood(case.design, case.shared[None], case.terms[None])[0]
    assert value == pytest.approx(case.reference(case.shared, case.terms), abs=1e-4)


def test_solvent_is_stable_at_high_orders():
    case = Case(["solvent"], 5, amplitude=1e6, n_points=512, order=24)
    value = log_likelihood(case.design, case.shared[None], case.terms[None])[0]
    assert value == pytest.approx(case.reference(case.shared, case.terms), abs=1e-3)


@pytest.mark.parametrize("options", [[], ["region"]], ids=str)
def test_undamped_lines_on_a_bin_and_across_the_nyquist_edge(options):
    case = Case(options, 0, n_points=200)
    case.terms[:, layout.DECAY] = 0
    case.terms[:, layout.FREQUENCY] = [0, 50, -499.9, 499.9]
    value = log_likelihood(case.design, case.shared[None], case.terms[None])[0]
    assert value == pytest.approx(case.reference(case.shared, case.terms), abs=1e-6)


@pytest.mark.parametrize("options", [[], ["rho", "shape"]], ids=str)
def test_local_expansions_change_nothing(options):
    case, rng = Case(options, 1, n_points=1500), np.random.default_rng(1)
    shared, terms = np.tile(case.shared, (300, 1)), np.tile(case.terms, (300, 1, 1))
    terms[..., :2] += rng.standard_normal((300, 4, 2)) * np.geomspace(0.01, 3, 300)[:, None, None]
    expanded = expand_about(case.design, case.terms[:, 0], case.terms[:, 1])
    np.testing.assert_allclose(
        log_likelihood(expanded, shared, terms), log_likelihood(case.design, shared, terms), 0, 1e-7
    )


def test_impossible_points_are_rejected_without_an_error():
    case = Case(["rho", "sigma"], 0)
    shared, terms = np.tile(case.shared, (5, 1)), np.tile(case.terms, (5, 1, 1))
    shared[0, layout.RHO], shared[1, layout.SIGMA], terms[2, 0, 0] = 1, -1, np.nan
    terms[3, 1] = terms[3, 0]
    terms[3, :, layout.BETA] = 1e-12
    values = log_likelihood(case.design, shared, terms)
    assert (values[:4] == -np.inf).all()
    assert values[4] == pytest.approx(case.reference(case.shared, case.terms), abs=1e-6)


def test_amplitude_draws_follow_the_dense_posterior():
    case, count = Case(["rho"], 2), 20_000
    shared, terms = np.tile(case.shared, (count, 1)), np.tile(case.terms, (count, 1, 1))
    coefficients, sigma, *_ = draw_amplitudes(case.design, shared, terms, np.random.default_rng(0))
    phase = case.terms[:, 5] + 2 * np.pi * case.terms[:, 0] * case.terms[:, 6]
    amplitudes, fit = (
        (coefficients[:, 1:] * np.exp(-1j * phase)).real,
        case.dense(shared[0], terms[0]),
    )
    variance = fit.misfit / (case.design.n_values - 2)
    sd = np.sqrt(variance * np.diag(fit.unit_covariance))
    assert np.mean(sigma**2) == pytest.approx(variance, rel=0.005)
    assert (np.abs(amplitudes.mean(axis=0) - fit.mean) < 0.03 * sd).all()
    np.testing.assert_allclose(amplitudes.std(axis=0), sd, rtol=0.03)


def test_dense_reference_equals_numerical_integration():
    rng, rho, beta = np.random.default_rng(0), 0.5, 0.4
    line = np.exp((2j - 0.2) * np.arange(6))
    basis, data, sample = np.array([line, 1j * line**2]), 2 * line + noise(rng, 6), noise(rng, 3)
    grid, log_sigma = np.linspace(-12, 12, 241), np.linspace(-2, 2.5, 91)
    amplitudes = np.array(list(itertools.product(grid, grid)))
    errors = np.column_stack([data - amplitudes @ basis, np.tile(sample, (len(amplitudes), 1))])
    x, y = errors.real, errors.imag
    squares = np.sum(x**2 - 2 * rho * x * y + y**2, axis=1) / (1 - rho**2)
    precision, variance = beta**2 * np.sum(abs(basis) ** 2, axis=1), np.exp(2 * log_sigma)[:, None]
    joint = -(squares + amplitudes**2 @ precision) / (2 * variance)
    joint -= 9 * np.log(2 * np.pi * variance * np.sqrt(1 - rho**2))
    joint += 0.5 * np.log(precision.prod()) - np.log(2 * np.pi * variance)
    given_sigma = logsumexp(joint, axis=1) + 2 * np.log(grid[1] - grid[0])

    options = {"rho": rho, "noise_sample": sample}
    fixed = dense_fit(data, basis, beta, sigma=np.exp(log_sigma[40]), **options)
    assert fixed.log_likelihood == pytest.approx(given_sigma[40], abs=1e-6)
    integrated = logsumexp(given_sigma) + np.log(log_sigma[1] - log_sigma[0])
    assert dense_fit(data, basis, beta, **options).log_likelihood == pytest.approx(
        integrated, abs=1e-5
    )


def test_gaussian_as_exponentials():
    x, (poles, weights) = np.linspace(0, 40, 4001), gaussian_as_exponentials()
    np.testing.assert_allclose(np.exp(np.outer(x, poles)) @ weights, np.exp(-(x**2)), 0, 1e-10)


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_op_passes_verify_grad_without_object_mode():
    case = Case(["rho", "sigma", "multiplet", "own_phase"], 0)
    free = np.isin(np.arange(layout.N_COLUMNS), [0, 1, 3, 5, 8])

    def potential(shared, terms):
        return log_potential(case.design, shared, pt.where(free, terms, case.terms))

    pytensor.gradient.verify_grad(
        potential, [case.shared, case.terms], rng=np.random.default_rng(0), mode="NUMBA", eps=1e-7,
        abs_tol=1e-3,
    )  # fmt: skip
    value = potential(pt.constant(case.shared), pt.constant(case.terms)).eval(mode="FAST_COMPILE")
    assert value == pytest.approx(case.reference(case.shared, case.terms), abs=1e-6)
