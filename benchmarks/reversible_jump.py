"""A plain reversible-jump chain over the number of lines. It shares no code with nmrmodels.

Amplitudes and σ are integrated out. A line is (frequency, x), where decay = exp(x) − shift, so
that both decay priors are simple in x. The shared parameters are (log β, phase, delay).
"""

from typing import NamedTuple

import numpy as np
from numba import njit

MAX_LINES = 24
FREQUENCY, X, STEP, LAST, PROJECTION = range(5)  # a line's row; the last three follow from the rest
LOG_BETA, PHASE, DELAY = range(3)
SPLIT_HERTZ, SPLIT_X = 20.0, 0.7  # standard deviations of a split; they affect only mixing


class Problem(NamedTuple):
    data: np.ndarray
    dwell: float
    common: bool
    log_order_prior: np.ndarray  # its length sets the largest count
    x_is_normal: bool
    x_prior: tuple[float, float]  # mean and standard deviation if normal, else the range
    shift: float
    log_beta_range: tuple[float, float]
    delay_sd: float  # 0 fixes the delay at 0


def default_problem(data, dwell, phase):
    """The package's default priors. A density ∝ 1/(decay + 1/T) is uniform in x."""
    shift = 1 / ((len(data) - 1) * dwell)
    return Problem(
        data=data,
        dwell=dwell,
        common=phase == "common",
        log_order_prior=-np.arange(MAX_LINES + 1.0),
        x_is_normal=False,
        x_prior=(np.log(shift), np.log(1 / (3 * dwell) + shift)),
        shift=shift,
        log_beta_range=(np.log(1e-9), 0.0),
        delay_sd=3 * dwell,
    )


@njit(cache=True)
def set_line(p, row, frequency, x):
    step = np.exp((2j * np.pi * frequency - (np.exp(x) - p.shift)) * p.dwell)
    value, projection = 1 + 0j, 0j
    for point in p.data:
        projection += np.conj(value) * point
        value *= step
    row[FREQUENCY], row[X], row[STEP], row[LAST] = frequency, x, step, value
    row[PROJECTION] = projection


@njit(cache=True)
def log_likelihood(p, energy, lines, m, shared, factor):
    """The marginal likelihood, less the terms that depend only on the number of points.

    A line with its own phase has the columns b and i·b, which is one complex amplitude: P is
    then Hermitian, and its determinant counts twice. A common phase keeps the real parts.
    `factor` is scratch space for P's Cholesky factor L, with L⁻¹T and the phases below it.
    """
    solved, turn = factor[-1], factor[-2]
    beta_squared = np.exp(2 * shared[LOG_BETA])
    q, log_ratio = energy, 0.0
    for j in range(m):
        turn[j] = np.exp(
            1j * (shared[PHASE] + 2 * np.pi * lines[j, FREQUENCY].real * shared[DELAY])
        )
        t = np.conj(turn[j]) * lines[j, PROJECTION]
        if p.common:
            t = t.real + 0j
        for k in range(j + 1):
            # Σ conj(bⱼ)·bₖ is a geometric series.
            above = 1 - np.conj(lines[j, LAST]) * lines[k, LAST]
            below = 1 - np.conj(lines[j, STEP]) * lines[k, STEP]
            gram = np.conj(turn[j]) * turn[k] * above / below
            if p.common:
                gram = gram.real + 0j
            rest = gram
            for i in range(k):
                rest -= factor[j, i] * np.conj(factor[k, i])
            if k < j:
                factor[j, k] = rest * (1 / factor[k, k].real)
                t -= factor[j, k] * solved[k]
            else:
                ridge = beta_squared * gram.real
                if not rest.real + ridge > 0:
                    return -np.inf
                factor[j, j] = np.sqrt(rest.real + ridge)
                log_ratio += np.log(ridge / (rest.real + ridge))
        solved[j] = t * (1 / factor[j, j].real)
        q -= solved[j].real ** 2 + solved[j].imag ** 2
    if not q > 0:
        return -np.inf
    return (0.5 if p.common else 1.0) * log_ratio - len(p.data) * np.log(q)


@njit(cache=True)
def _log_normal(value, sd):
    return -0.5 * (value / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


@njit(cache=True)
def _log_line_prior(p, row):
    x, (a, b) = row[X].real, p.x_prior
    if abs(row[FREQUENCY].real) > 0.5 / p.dwell:
        return -np.inf
    if p.x_is_normal:
        return np.log(p.dwell) + _log_normal(x - a, b)
    return np.log(p.dwell / (b - a)) if a < x < b else -np.inf


@njit(cache=True)
def _size(rng):
    """Step sizes are spread over nearly three decades, so that nothing needs tuning."""
    return np.exp(-6 * rng.random())


@njit(cache=True)
def _pick(rng, count):
    return int(count * rng.random())


# Each move edits a copy of the state. It returns the new count and the log of
# (prior ratio × proposal ratio × Jacobian) without P(m), or −inf where it cannot apply.


@njit(cache=True)
def _walk_line(p, rng, lines, m):
    if m == 0:
        return m, -np.inf
    row = lines[_pick(rng, m)]
    before = _log_line_prior(p, row)
    size = _size(rng)
    frequency = row[FREQUENCY].real + 0.03 / p.dwell * size * rng.standard_normal()
    set_line(p, row, frequency, row[X].real + 3 * size * rng.standard_normal())
    return m, _log_line_prior(p, row) - before


@njit(cache=True)
def _walk_shared(p, rng, shared):
    low, high = p.log_beta_range
    if low < high and rng.random() < 0.3:
        shared[LOG_BETA] += 10 * _size(rng) * rng.standard_normal()
        return 0.0 if low < shared[LOG_BETA] < high else -np.inf
    if not p.common:
        return -np.inf
    if p.delay_sd == 0 or rng.random() < 0.5:
        shared[PHASE] = (shared[PHASE] + 2 * _size(rng) * rng.standard_normal()) % (2 * np.pi)
        return 0.0
    # Phase and delay are strongly correlated, so hold the phase at a random frequency fixed.
    pivot = 0.15 / p.dwell * rng.standard_normal()
    change = p.delay_sd * _size(rng) * rng.standard_normal()
    before = _log_normal(shared[DELAY], p.delay_sd)
    shared[DELAY] += change
    shared[PHASE] = (shared[PHASE] - 2 * np.pi * pivot * change) % (2 * np.pi)
    return _log_normal(shared[DELAY], p.delay_sd) - before


@njit(cache=True)
def _birth(p, rng, lines, m):
    """The new line comes from its prior, which cancels."""
    a, b = p.x_prior
    x = rng.normal(a, b) if p.x_is_normal else rng.uniform(a, b)
    set_line(p, lines[m], rng.uniform(-0.5, 0.5) / p.dwell, x)
    return m + 1, 0.0


@njit(cache=True)
def _death(rng, lines, m):
    if m == 0:
        return m, -np.inf
    lines[_pick(rng, m)] = lines[m - 1]
    return m - 1, 0.0


@njit(cache=True)
def _split_shape(rng):
    """Where the parent lies between its children, and how much broader it is.

    Split and merge draw these alike, so their density cancels.
    """
    return rng.random(), rng.normal(0.2, 0.3)


@njit(cache=True)
def _split(p, rng, lines, m):
    """The Jacobian is 1, and the m + 1 new labellings cancel the odds of picking the pair."""
    if m == 0:
        return m, -np.inf
    first, second = lines[_pick(rng, m)], lines[m]
    frequency, x, parent = first[FREQUENCY].real, first[X].real, _log_line_prior(p, first)
    weight, broader = _split_shape(rng)
    u, v = rng.normal(0, SPLIT_HERTZ), rng.normal(0, SPLIT_X)
    set_line(p, first, frequency + (1 - weight) * u, x - broader + (1 - weight) * v)
    set_line(p, second, frequency - weight * u, x - broader - weight * v)
    children = _log_line_prior(p, first) + _log_line_prior(p, second)
    return m + 1, children - parent - _log_normal(u, SPLIT_HERTZ) - _log_normal(v, SPLIT_X)


@njit(cache=True)
def _merge(p, rng, lines, m):
    if m < 2:
        return m, -np.inf
    i = _pick(rng, m)
    j = (i + 1 + _pick(rng, m - 1)) % m
    first, second = lines[i], lines[j]
    u, v = (first[FREQUENCY] - second[FREQUENCY]).real, (first[X] - second[X]).real
    children = _log_line_prior(p, first) + _log_line_prior(p, second)
    weight, broader = _split_shape(rng)
    set_line(p, first, second[FREQUENCY].real + weight * u, second[X].real + broader + weight * v)
    parent = _log_line_prior(p, first)
    lines[j] = lines[m - 1]
    return m - 1, parent - children + _log_normal(u, SPLIT_HERTZ) + _log_normal(v, SPLIT_X)


@njit(cache=True)
def _propose(p, rng, lines, m, shared):
    """A move and its reverse are chosen equally often."""
    choice = rng.random()
    room = m + 1 < len(p.log_order_prior)
    if choice < 0.3:
        return _walk_line(p, rng, lines, m)
    if choice < 0.4:
        return m, _walk_shared(p, rng, shared)
    if choice < 0.5:
        return _birth(p, rng, lines, m) if room else (m, -np.inf)
    if choice < 0.6:
        return _death(rng, lines, m)
    if choice < 0.8:
        return _split(p, rng, lines, m) if room else (m, -np.inf)
    return _merge(p, rng, lines, m)


@njit(cache=True)
def advance(p, rng, lines, m, shared, steps, power):
    """Run on prior × likelihood^power, in place. Returns the count, its visits and its jumps."""
    energy = np.sum(np.abs(p.data) ** 2)
    factor = np.zeros((MAX_LINES + 2, MAX_LINES), np.complex128)
    new_lines, new_shared = lines.copy(), shared.copy()
    current = log_likelihood(p, energy, lines, m, shared, factor)
    visits, jumps = np.zeros(len(p.log_order_prior)), 0
    for _ in range(steps):
        _copy(lines, shared, m, new_lines, new_shared)
        new_m, log_odds = _propose(p, rng, new_lines, m, new_shared)
        if log_odds > -np.inf:
            proposed = log_likelihood(p, energy, new_lines, new_m, new_shared, factor)
            log_odds += p.log_order_prior[new_m] - p.log_order_prior[m]
            if np.log(rng.random()) < log_odds + power * (proposed - current):
                jumps += new_m != m
                m, current = new_m, proposed
                _copy(new_lines, new_shared, m, lines, shared)
        visits[m] += 1
    return m, visits, jumps


@njit(cache=True)
def _copy(lines, shared, m, to_lines, to_shared):
    for j in range(m):
        for k in range(lines.shape[1]):
            to_lines[j, k] = lines[j, k]
    for k in range(len(shared)):
        to_shared[k] = shared[k]


def run(p, seed, steps, start=None, power=1.0):
    """One chain's P(m) and its number of jumps between counts.

    It starts from the lines of the signal `start`, or else from no lines with the likelihood
    brought in slowly. Either way a further steps/5 are run first and thrown away.
    """
    rng = np.random.default_rng(seed)
    lines, m = np.zeros((MAX_LINES, 5), complex), 0
    shared = np.array([np.clip(np.log(0.01), *p.log_beta_range), 0.0, 0.0])
    warm_up = power * np.minimum(np.geomspace(0.02, 3, 50), 1)
    if start is not None:
        m, shared[PHASE], warm_up[:] = len(start.frequency), start.phase, power
        for row, frequency, decay in zip(lines, start.frequency, start.decay, strict=False):
            set_line(p, row, frequency, np.log(decay + p.shift))
    for heat in warm_up:
        # A delay set free before the lines are found locks on a wrong turn of phase.
        stage = p._replace(delay_sd=0.0) if heat < power else p
        m, _, _ = advance(stage, rng, lines, m, shared, steps // (5 * len(warm_up)), heat)
    _, visits, jumps = advance(p, rng, lines, m, shared, steps, power)
    return visits / steps, jumps
