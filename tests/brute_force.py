"""Any small PyMC model's evidence and posterior, from nothing but its `logp`.

This is importance sampling in the space of the model's value variables, and shares no code with
the package. The proposal is a mixture of Student-t distributions that starts as the prior and is
refitted to ever less tempered weights. Only draws made after the last refit count, so a poor
proposal shows as a large standard error.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph import FunctionGraph, node_rewriter, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from scipy.special import gammaln, logsumexp, softmax

# Python's linker takes about 40 µs a point. Numba takes 4, but half a minute to compile.
MODE = "FAST_COMPILE"

TARGET_ERROR = 0.03  # in the log evidence; it means about 1000 effective draws
ACCEPTED_ERROR = 0.055  # above it, the proposal is refitted and the draws start again
MAX_ATTEMPTS = 3
OUTLIERS = 8  # the heaviest draws of a failed attempt, which mark the modes that it missed
PRIOR_DRAWS = 300  # they only place the first proposal
POINTS_PER_DIMENSION = 500  # in each round
SETTLED = 1000  # the effective draws behind a proposal that needs no more refits
MAX_REFITS = 14
MAX_FINAL_ROUNDS = 25
MAX_COMPONENTS = 20
FITTED_POINTS = 2000
DEGREES_OF_FREEDOM = 6  # tails heavier than any transformed prior's keep the weights bounded
WARM_SHARE = 0.35  # for a flatter posterior, which has one line on a peak and another anywhere
PRIOR_SHARE = 0.1  # of every proposal, so that a mode that the refits missed still shows


@dataclass
class Integral:
    log_evidence: float
    standard_error: float
    weights: np.ndarray  # they sum to 1
    values: dict[str, np.ndarray]  # free variables and deterministics, a row for each weight

    def mean(self, statistic):
        """The posterior mean of a value for each weight, and its standard error."""
        mean = self.weights @ statistic
        return mean, np.linalg.norm(self.weights * (statistic - mean))

    def quantiles(self, statistic, levels):
        return np.quantile(statistic, levels, weights=self.weights, method="inverted_cdf")


def integrate(model, seed=0):
    """Integrate exp(model.logp()) over its continuous variables, and sum it over binary ones."""
    with pytensor.config.change_flags(mode=MODE), np.errstate(all="ignore"):
        if not model.free_RVs:
            return Integral(float(model.logp().eval()), 0.0, np.ones(1), {})
        rng = np.random.default_rng(seed)
        density = _Density(model, rng)
        size = POINTS_PER_DIMENSION * (1 + len(density.binary))
        proposals = _proposals(density, size, rng)
        outliers = None
        for _ in range(MAX_ATTEMPTS):
            proposal = proposals.send(outliers)
            points, log_weights = np.empty((0, len(density.binary))), np.empty(0)
            for _ in range(MAX_FINAL_ROUNDS):
                batch = proposal.draw(size, rng)
                points = np.concatenate([points, batch])
                log_weights = np.append(log_weights, density(batch) - proposal.log_density(batch))
                weights = softmax(log_weights)
                error = np.linalg.norm(weights - 1 / len(weights))
                if error < TARGET_ERROR:
                    break
            if error < ACCEPTED_ERROR:
                break
            outliers = points[np.argsort(weights)[-OUTLIERS:]]
        log_evidence = logsumexp(log_weights) - np.log(len(weights))
        kept = weights > 0
        return Integral(log_evidence, error, weights[kept], density.named_values(points[kept]))


def _proposals(density, size, rng):
    """Ever better proposals, each of which is sent the points that the last one underrated."""
    prior = proposal = _Mixture.fit(density.prior_points, density.binary, 4, rng)
    used, points = [], np.empty((0, len(density.binary)))
    log_p = log_q = log_prior = np.empty(0)

    def tempered(power):
        weights = softmax(power * log_p + (1 - power) * log_prior - log_q)
        return weights, 1 / (weights @ weights)

    def fitted(power):
        weights, effective = tempered(power)
        chosen = points[rng.choice(len(points), FITTED_POINTS, p=weights)]
        count = int(np.clip(effective / (2 * points.shape[1]), 2, MAX_COMPONENTS))
        return _Mixture.fit(chosen, density.binary, count, rng)

    settled = SETTLED
    while True:
        for _ in range(MAX_REFITS):
            batch = proposal.draw(size, rng)
            used.append(proposal)
            # All rounds so far are one sample from the sum of their proposals.
            log_q = np.append(
                np.logaddexp(log_q, proposal.log_density(points)),
                logsumexp([each.log_density(batch) for each in used], axis=0),
            )
            points, log_p = np.concatenate([points, batch]), np.append(log_p, density(batch))
            log_prior = np.append(log_prior, prior.log_density(batch))
            for power in np.geomspace(1, 0.01, 25):
                effective = tempered(power)[1]
                if effective > size / 15:
                    break
            proposal = fitted(power).blended(fitted(power / 2), WARM_SHARE)
            proposal = proposal.blended(prior, PRIOR_SHARE)
            if power == 1 and effective > settled:
                break
        outliers = yield proposal
        proposal = proposal.blended(proposal.moved_to(outliers), 0.5)
        settled = 2 * effective


class _Density:
    """A model's logp for rows of its flattened value variables."""

    def __init__(self, model, rng):
        self._variables = model.value_vars
        draws = _prior_draws(model, rng)
        self._shapes = [values.shape[1:] for values in draws]
        sizes = [int(np.prod(shape)) for shape in self._shapes]
        self._splits = np.cumsum(sizes)[:-1]
        points = np.column_stack([values.reshape(PRIOR_DRAWS, -1) for values in draws])
        # Draws of an ordered variable ignore its order, and have no value where they break it.
        self.prior_points = points[np.isfinite(points).all(axis=1)].astype(float)

        transforms = [model.rvs_to_transforms[model.values_to_rvs[v]] for v in self._variables]
        self._circular = np.repeat([isinstance(t, CircularTransform) for t in transforms], sizes)
        self.binary = np.repeat([v in model.discrete_value_vars for v in self._variables], sizes)
        if not np.isin(self.prior_points[:, self.binary], (0, 1)).all():
            raise NotImplementedError("discrete variables must be binary")

        named = model.free_RVs + model.deterministics
        self._names = [variable.name for variable in named]
        self._logp = self._vectorised([model.logp()])
        self._named = self._vectorised(model.replace_rvs_by_values(named))

    def __call__(self, points):
        # A circular variable's logp repeats for ever, and one turn is the whole of it.
        inside = (np.abs(points[:, self._circular]) <= np.pi).all(axis=1)
        log_p = np.full(len(points), -np.inf)
        log_p[inside] = self._logp(points[inside])[0]
        # Far tails may overflow, but more than a few failures would hide part of the integral.
        assert np.isnan(log_p).mean() < 0.01, "the model's logp is often NaN"
        return np.where(np.isnan(log_p), -np.inf, log_p)

    def named_values(self, points):
        return dict(zip(self._names, self._named(points), strict=True))

    def _vectorised(self, outputs):
        graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
        in2out(local_check_parameter_to_ninf_switch, _ifelse_to_switch).rewrite(graph)
        batches = {
            v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in self._variables
        }
        function = pytensor.function(
            list(batches.values()),
            vectorize_graph(graph.outputs, batches),
            on_unused_input="ignore",
        )

        def evaluate(points):
            columns = np.split(points, self._splits, axis=1)
            parts = zip(columns, self._shapes, self._variables, strict=True)
            results = function(*[x.reshape(-1, *shape).astype(v.dtype) for x, shape, v in parts])
            return [
                np.broadcast_to(result, (len(points), *result.shape[result.ndim - output.ndim :]))
                for result, output in zip(results, outputs, strict=True)
            ]

        return evaluate


@node_rewriter(None)
def _ifelse_to_switch(fgraph, node):
    """PyTensor cannot run a vectorised ifelse. Its Op goes by name, since its module has moved."""
    if type(node.op).__name__ != "IfElse":
        return None
    condition, *branches = node.inputs
    count = len(node.outputs)
    return [pt.switch(condition, *branches[index::count]) for index in range(count)]


def _prior_draws(model, rng):
    values = []
    for value in model.value_vars:
        variable = model.values_to_rvs[value]
        transform = model.rvs_to_transforms[variable]
        values.append(
            transform.forward(variable, *variable.owner.inputs) if transform else variable
        )
    return pm.draw(values, PRIOR_DRAWS, random_seed=rng, mode=MODE)


@dataclass
class _Mixture:
    """Each component is a Student-t in the continuous columns times a coin for each binary one."""

    binary: np.ndarray
    shares: np.ndarray
    centres: np.ndarray  # in a binary column, the probability of 1
    roots: np.ndarray  # Cholesky factors of the scale matrices

    @classmethod
    def fit(cls, points, binary, count, rng, steps=12):
        """Expectation maximisation, from clusters about points that lie far apart."""
        smooth = points[:, ~binary]
        spread = smooth.std(axis=0)
        distances, odds = [], np.ones(len(points))
        for _ in range(count):
            seed = rng.choice(smooth, p=odds / odds.sum())
            distances.append((((smooth - seed) / spread) ** 2).sum(axis=1))
            odds = np.min(distances, axis=0) + 1e-12
        membership = np.eye(count)[np.argmin(distances, axis=0)].T
        # Resampled points repeat, and a component must not collapse onto a few of them.
        distinct = len(np.unique(points, axis=0))
        for _ in range(steps):
            membership = membership[membership.mean(axis=1) > 0.002]
            shares = membership.sum(axis=1) / membership.sum()
            weights = membership / membership.sum(axis=1, keepdims=True)
            centres = weights @ points
            centres[:, binary] = centres[:, binary].clip(0.1, 0.9)
            offsets = smooth - centres[:, None, ~binary]
            scales = (weights[..., None] * offsets).transpose(0, 2, 1) @ offsets
            variances = np.einsum("kii->ki", scales)
            padding = (len(spread) * variances + 0.1 * spread**2) / (distinct * shares[:, None])
            scales += padding[..., None] * np.eye(len(spread))
            mixture = cls(binary, shares, centres, np.linalg.cholesky(scales))
            membership = softmax(mixture._log_components(points), axis=0)
        return mixture

    def blended(self, other, share):
        return _Mixture(
            self.binary,
            np.concatenate([(1 - share) * self.shares, share * other.shares]),
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.roots, other.roots]),
        )

    def moved_to(self, points):
        """Ever smaller copies of the largest component about each point, for modes of any size."""
        shrinkage = np.repeat([1, 0.3, 0.1, 0.03], len(points))
        centres = np.tile(np.where(self.binary, points.clip(0.1, 0.9), points), (4, 1))
        roots = shrinkage[:, None, None] * self.roots[self.shares.argmax()]
        return _Mixture(self.binary, np.full(len(roots), 1 / len(roots)), centres, roots)

    def draw(self, size, rng):
        which = rng.choice(len(self.shares), size, p=self.shares)
        points = self.centres[which]
        normal = rng.standard_normal((size, self.roots.shape[1]))
        stretch = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (size, 1)))
        points[:, ~self.binary] += stretch * np.einsum("nij,nj->ni", self.roots[which], normal)
        points[:, self.binary] = rng.random((size, self.binary.sum())) < points[:, self.binary]
        return points

    def log_density(self, points):
        return logsumexp(self._log_components(points), axis=0)

    def _log_components(self, points):
        nu, dimension = DEGREES_OF_FREEDOM, self.roots.shape[1]
        offsets = points[:, ~self.binary] - self.centres[:, None, ~self.binary]
        white = offsets @ np.linalg.inv(self.roots).transpose(0, 2, 1)
        student = -(nu + dimension) / 2 * np.log1p(np.einsum("kni,kni->kn", white, white) / nu)
        constant = gammaln((nu + dimension) / 2) - gammaln(nu / 2)
        constant -= dimension / 2 * np.log(nu * np.pi)
        constant -= np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        heads, chance = points[:, self.binary].T, self.centres[:, self.binary]
        coins = np.log(chance) @ heads + np.log1p(-chance) @ (1 - heads)
        return student + coins + (constant + np.log(self.shares))[:, None]
