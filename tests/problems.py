"""Random descriptions with any options, and their density worked out from the data's covariance."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammaln, logsumexp

from nmrmodels.core import parameters as slot
from nmrmodels.core.columns.functions import ComputedFunctions, ConstantFunctions
from nmrmodels.core.columns.lines import LineColumns
from nmrmodels.core.columns.solvent import SolventColumns
from nmrmodels.core.description import Description
from nmrmodels.core.envelope import Envelope
from nmrmodels.core.first_fit import Peaks
from nmrmodels.core.noise import Noise
from nmrmodels.core.observation import Observation
from nmrmodels.core.shape_error import ShapeError
from nmrmodels.core.solvers.compiled import CompiledSolver
from nmrmodels.core.solvers.dense import DenseSolver
from nmrmodels.core.whitening import Whitening

OPTIONS = [
    "own_phase", "multiplet", "gaussian", "uneven", "sigma", "rho", "sample", "offset", "basis",
    "solvent", "envelope", "region", "real", "positive", "misshapen", "apodised", "coloured",
]  # fmt: skip


def noise(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def as_real(matrix):
    """A complex matrix as one that acts on real parts followed by imaginary parts."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


class Problem:
    def __init__(self, options, seed, amplitude=5.0, n_points=None, order=4):
        self.options = options = set(options) - ({"rho"} if "real" in options else set())
        rng, is_real = np.random.default_rng(seed), "real" in options
        n_points = n_points or int(rng.integers(70, 130))
        self.time = time = 1e-3 * (np.arange(n_points) + rng.choice([0, 2.7]))
        if "uneven" in options:
            self.time = time = 1e-3 * np.sort(rng.choice(3 * n_points, n_points, replace=False))
        region = (20, 330) if is_real else (-330, 250)
        observation = Observation(time, region if "region" in options else None, is_real)
        colour = np.array([0.6, -0.3, 0.1]) * (1 if is_real else np.exp(0.4j * np.arange(1, 4)))
        self.noise = Noise(
            line_broadening=3.0 * ("apodised" in options),
            window=np.exp(-((5 * time) ** 2)) if "apodised" in options else (),
            autoregression=colour if "coloured" in options else (),
        )
        whitening = Whitening(observation, self.noise)

        self.terms = terms = np.zeros((4, slot.N_FIELDS))
        terms[:, slot.FREQUENCY] = rng.uniform(30 if is_real else -300, 200, 4)
        terms[1, slot.FREQUENCY] = terms[0, slot.FREQUENCY] + rng.uniform(1, 5)
        terms[:, slot.DECAY] = np.exp(rng.uniform(0, 5, 4))
        terms[:, slot.GAUSSIAN] = rng.uniform(1, 30, 4) * ("gaussian" in options)
        terms[:, slot.WEIGHT] = rng.uniform(0.5, 2, 4)
        terms[:, slot.STARTS_LINE] = [1, 1, "multiplet" not in options, 1]
        terms[:, slot.PHASE], terms[:, slot.DELAY] = rng.uniform(-3, 3), rng.normal(0, 1e-3)
        terms[:, slot.OWN_PHASE] = np.array([1, 1, 1, 0]) * ("own_phase" in options)
        terms[:, slot.BETA] = rng.uniform(0.02, 0.2) / amplitude

        self.offset = noise(rng, 2 * ("offset" in options), n_points)
        self.basis = noise(rng, 2 * ("basis" in options), n_points)
        self.extra_beta = rng.uniform(0.01, 0.1, 2)
        self.solvent = [rng.uniform(30, 60), rng.uniform(5, 30), 0.1 / amplitude, 0.7]
        self.coefficients = rng.normal(0, 0.1, 12 * ("envelope" in options))
        self.envelope = (
            Envelope.for_width(20.0, time[-1], 6) if "envelope" in options else Envelope.flat()
        )
        orders = -np.add.outer(np.arange(order), np.arange(order)) * 1.0
        self.order_log_prior = orders - logsumexp(orders) if "solvent" in options else None
        extras, shared = [], [[1.2, 0.6 * ("rho" in options), "misshapen" in options, 0.05, 0.3]]
        if len(self.offset):
            extras.append(ConstantFunctions(observation, observation.pick(self.offset), True))
            shared.append(self.extra_beta)
        if len(self.basis):
            extras.append(ComputedFunctions(2, n_points, False))
            shared += [self.extra_beta, np.stack([self.basis.real, self.basis.imag], 1).ravel()]
        self.shared = np.concatenate(
            [*shared, self.solvent * ("solvent" in options), self.coefficients]
        )

        functions = np.array([function for function, *_ in self.columns((order - 1, order - 1))])
        sizes = (
            amplitude / np.abs(functions).max(axis=1) * (0.5 + rng.standard_normal(len(functions)))
        )
        values = (sizes @ functions + noise(rng, n_points)) * self.noise.apodisation(time)
        sample = noise(rng, 30 * ("sample" in options))
        peaks = Peaks(slot.poles(terms[1:]), np.full(3, 20 * amplitude))
        self.description = Description(
            values=values.real if is_real else values,
            whitening=whitening,
            extras=tuple(extras),
            solvent=SolventColumns(self.order_log_prior) if "solvent" in options else None,
            lines=LineColumns(self.envelope, "gaussian" in options),
            correlated="rho" in options,
            integrate_sigma="sigma" not in options,
            noise_sample=sample.real if is_real else sample,
            shape_error=ShapeError.around(peaks, whitening) if "misshapen" in options else None,
            positive="positive" in options,
        )

    def copies(self, count):
        return np.tile(self.shared, (count, 1)), np.tile(self.terms, (count, 1, 1))

    def one(self):
        return self.copies(1)

    def particles(self, seed):
        """A batch in which each particle changes one parameter, as a sampler's moves do."""
        rng, (shared, terms) = np.random.default_rng(seed), self.copies(10)
        for particle, field in enumerate([0, 1, 2, 3, 5, 6], start=1):
            terms[particle, rng.integers(4), field] *= 1.01
        shared[7, slot.MISSHAPEN], terms[7:9, 0, slot.DECAY] = 0, 20
        shared[9] *= 1.01
        return shared, terms

    def disagreement(self):
        fast, dense = (
            kind(self.description).log_likelihood(*self.one())[0]
            for kind in (CompiledSolver, DenseSolver)
        )
        return abs(fast - dense)

    def columns(self, orders):
        """Each real column at the sample times: its values, its β, and how its norm is taken."""
        t = self.time
        signals = [
            [row, True, beta] for row, beta in zip(self.offset, self.extra_beta, strict=False)
        ]
        signals += [
            [row, False, beta] for row, beta in zip(self.basis, self.extra_beta, strict=False)
        ]
        envelope = (
            np.exp(np.outer(t, self.envelope.poles))
            @ self.envelope.matrix
            @ [1, *self.coefficients]
        )
        for f, decay, gaussian, weight, starts, phase, delay, own_phase, beta in self.terms:
            turn = 1j * (2 * np.pi * f * (t + delay) + phase)
            row = weight * np.exp(turn - decay * t - (gaussian * t) ** 2) * envelope
            if starts:
                signals.append([row, own_phase, beta])
            else:
                signals[-1][0] = signals[-1][0] + row
        columns = [
            (k * row, beta, "pair" if own else "own")
            for row, own, beta in signals
            for k in [1, 1j][: 1 + int(own)]
        ]
        if "solvent" in self.options:
            frequency, decay, beta, taper = self.solvent
            powers = np.polynomial.legendre.legvander(2 * t / t[-1] - 1, max(orders) - 1)
            rows = np.linalg.qr(powers * np.exp(-decay * t)[:, None]).Q.T * np.exp(
                2j * np.pi * frequency * t
            )
            columns += [
                (k * rows[n], beta / taper**n, "unit")
                for k, count in zip([1, 1j], orders, strict=True)
                for n in range(count)
            ]
        return columns

    def plain_density(self):
        if self.order_log_prior is None:
            return self._density((0, 0))
        prior = self.order_log_prior
        return logsumexp(
            [prior[i, j] + self._density((i + 1, j + 1)) for i, j in np.ndindex(prior.shape)]
        )

    def _density(self, orders):
        """The data are normal, with the noise's covariance plus that of each column's prior."""
        description, rho = self.description, self.shared[slot.RHO]
        observe, white, covariance = self._observation(self.time, description.observation.bins, rho)

        def seen(function):
            return observe @ np.append(function.real, function.imag)

        def norm(function):
            return seen(function) @ np.linalg.solve(white, seen(function))

        for function, beta, kind in self.columns(orders):
            size = {
                "unit": 1,
                "own": norm(function),
                "pair": (norm(function) + norm(1j * function)) / 2,
            }
            covariance = covariance + np.outer(seen(function), seen(function)) / (
                beta**2 * size[kind]
            )
        if shape := description.shape_error:
            functions = (
                shape.spreads(self.shared)[:, None]
                * shape.matrix
                @ np.exp(np.outer(shape.poles, self.time))
            )
            spread = np.array([seen(k * function) for function in functions for k in (1, 1j)])
            covariance = covariance + spread.T @ spread

        window = self.noise.apodisation(self.time)
        data, sample = seen(description.values / window), description.noise_sample
        jacobian = (
            0 if description.observation.bins is not None else -np.log(window).mean() * len(data)
        )
        if len(sample):
            time = description.observation.dwell * np.arange(len(sample))
            observe, _, own = self._observation(time, None, rho)
            data, covariance = np.append(data, seen(sample)), block_diag(covariance, own)
        half, squares = len(data) / 2, data @ np.linalg.solve(covariance, data)
        value = jacobian - np.linalg.slogdet(covariance)[1] / 2
        if description.integrate_sigma:
            return value + gammaln(half) - np.log(2) - half * np.log(np.pi * squares)
        return value - half * np.log(2 * np.pi * 1.2**2) - squares / (2 * 1.2**2)

    def _observation(self, time, bins, rho):
        """The real matrix that gives the fitted numbers; their covariance without ρ, and with."""
        count, is_real, dwell = (
            len(time),
            "real" in self.options,
            self.description.observation.dwell,
        )

        def response(frequency):
            lags = 1 + np.arange(len(self.noise.autoregression))
            return (
                abs(
                    1
                    - np.exp(-2j * np.pi * np.outer(frequency, lags) * dwell)
                    @ np.array(self.noise.autoregression)
                )
                ** -2
            )

        grid = (np.arange(4096) + 0.5 - 2048) / (4096 * dwell)
        channels = np.kron([[1, rho], [rho, 1]], np.eye(count))
        if bins is None:
            waves = np.exp(2j * np.pi * np.outer(time, grid))
            own = (
                waves * response(grid) @ waves.conj().T / response(grid).sum()
                if self.noise.autoregression
                else np.eye(count)
            )
            root, observe = (
                as_real(np.linalg.cholesky(own)),
                np.eye(count * (2 - is_real), 2 * count),
            )
            return (
                observe,
                observe @ root @ root.T @ observe.T,
                observe @ root @ channels @ root.T @ observe.T,
            )
        bins = bins[bins > 0] if is_real else bins
        observe = as_real(
            np.exp(-2j * np.pi * np.outer(bins, np.arange(count)) / count) / np.sqrt(count)
        )
        if is_real:
            observe = np.sqrt(2) * observe * (np.arange(2 * count) < count)
        root = np.diag(
            np.tile(np.sqrt(response(bins / (count * dwell)) / response(grid).mean()), 2)
        )
        return observe, root @ root, root @ observe @ channels @ observe.T @ root
