"""A whole spectrum of tens to hundreds of lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph import Apply, Op

from nmrmodels.fid import dwell_time, single_trace
from nmrmodels.measurement import without_zero_filling
from nmrmodels.priors import Priors, check_prior_names, declare
from nmrmodels.spectrum.fit import Beliefs
from nmrmodels.spectrum.settled import FEWEST_POINTS, MOST_LINES, Settled, Spectrum

PRIOR_NAMES = ("decay", "delay", "shape")
FIXED_SD = 1e-6  # in dwell times, or of the envelope: a fixed value is held this closely

_PRIOR_DRAWS = 2000  # only show the search where a prior lies, so their seed is fixed


class SpectrumLikelihood(Op):
    """log L of exists, frequency, decay, shape, phase and delay, with amplitudes integrated out."""

    __props__ = ("settled",)

    def __init__(self, settled: Settled) -> None:
        self.settled = settled

    def __str__(self) -> str:
        return "SpectrumLikelihood"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Sequence[list]) -> None:
        exists, frequency, decay, shape, phase, delay = inputs
        settled, fit = self.settled, self.settled.candidates.fit
        poles = 2j * np.pi * frequency - decay + settled.spectrum.noise.added_decay
        real, imag = np.broadcast_to(shape, 2 * len(fit.envelope)).reshape(2, -1)
        value = settled.candidates.log_likelihood(exists > 0, poles, real + 1j * imag, phase, delay)
        output_storage[0][0] = np.asarray(value + settled.log_jacobian)


def spectrum_model(
    fid: xr.DataArray,
    max_lines: int = MOST_LINES,
    *,
    priors: Priors | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> pm.Model:
    """The model that `find_resonances` gives an ordinary spectrum, for `sample` or `laplace`.

    A search settles the lines that may exist, the noise and the shape error, which takes seconds.
    Each line then has ``exists``, and a ``frequency`` and ``decay`` near those found. All share a
    ``phase``, a ``delay`` and the coefficients ``shape`` of an envelope.

    Parameters
    ----------
    fid
        One complex trace at even times.
    max_lines
        The most lines that the search may find.
    priors : dict
        For ``decay``, ``delay`` and ``shape``, one distribution each, in any form that
        `lines_model` takes. A number fixes the delay, and ``"shape": 0`` gives Lorentzians.
    random_seed
        For the search.

    Returns
    -------
    pymc.Model
        For `sample` or `laplace`.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([43, 50, 57], 2, [50, 100, 50], gaussian=4, random_seed=0)
    >>> model = nm.spectrum_model(fid, priors={"delay": 0}, random_seed=0)
    >>> result = nm.sample(model, random_seed=0)
    >>> nm.multiplets(result)["pattern"].tolist()
    ['t']
    """
    fid, priors = without_zero_filling(single_trace(fid))[0], check_prior_names(priors, PRIOR_NAMES)
    check_max_lines(max_lines, MOST_LINES)
    if not Spectrum.can_hold(fid):
        raise ValueError(
            f"a whole spectrum needs {FEWEST_POINTS} or more complex samples at even times; "
            "find_resonances takes any FID"
        )
    spectrum, rng = Spectrum.of(fid, beliefs_of(priors, fid)), np.random.default_rng(random_seed)
    if not len(spectrum.peaks):
        raise ValueError("no peak stands out of the noise; find_resonances looks for faint lines")
    unhurried = np.inf, rng, lambda _: None
    return model_of(spectrum.settle(max_lines, *unhurried).challenged(*unhurried), priors)


def check_max_lines(max_lines: Any, most: int) -> None:
    if not isinstance(max_lines, int | np.integer) or not 0 <= max_lines <= most:
        raise ValueError(f"max_lines must be a count from 0 to {most}, not {max_lines!r}")


def beliefs_of(priors: Priors, fid: xr.DataArray) -> Beliefs:
    """The search takes the delay's and the shape's prior as normal, and the decay's as a range."""
    beliefs = Beliefs()
    draws = {name: _draws(name, prior) for name, prior in priors.items() if prior is not None}
    if "delay" in draws:
        delays = draws["delay"] / dwell_time(fid["time"].values)
        beliefs = beliefs._replace(delay_mean=delays.mean(), delay_sd=max(delays.std(), FIXED_SD))
    if "shape" in draws:
        if draws["shape"].any() and not np.ptp(draws["shape"]):
            raise ValueError("a whole spectrum's shape can be fixed only at 0")
        beliefs = beliefs._replace(envelope_sd=max(np.mean(draws["shape"] ** 2) ** 0.5, FIXED_SD))
    if "decay" in draws:
        if not np.ptp(draws["decay"]):
            raise ValueError("a whole spectrum's lines cannot all have one fixed decay")
        beliefs = beliefs._replace(slowest=draws["decay"].min(), fastest=draws["decay"].max())
    return beliefs


def model_of(settled: Settled, priors: Priors) -> pm.Model:
    candidates, added_decay = settled.candidates, settled.spectrum.noise.added_decay
    fit, (mean, sds, windows) = candidates.fit, candidates.log_width_prior
    coords = {"line": range(len(fit)), "shape_term": range(2 * len(fit.envelope))}

    def prior(name: str, default: Any) -> Any:
        return default if priors.get(name) is None else priors[name]

    with pm.Model(coords=coords, model=None) as model:
        exists = pm.Bernoulli("exists", logit_p=candidates.prior_log_odds, dims="line")
        frequency = pm.Uniform("frequency", *candidates.frequency_windows, dims="line")
        within = candidates.decay_windows + added_decay
        if priors.get("decay") is None:
            decay = pm.CustomDist(
                "decay",
                *(mean, sds, *windows, added_decay - 1 / fit.bins.duration),
                dist=_shifted_log_normal,
                class_name="ShiftedLogNormal",
                default_transform=pm.distributions.transforms.Interval(bounds_fn=lambda *_: within),
                initval=within[0] + (within[1] - within[0]) / 4,
                dims="line",
            )
        else:
            decay = declare("decay", priors["decay"], "line", within)
        shape = prior("shape", pm.Normal.dist(0, fit.beliefs.envelope_sd))
        delay = prior("delay", pm.Normal.dist(0, fit.beliefs.delay_sd * fit.bins.dwell))
        shared = (
            declare("shape", shape, "shape_term"),
            pm.Uniform("phase", fit.phase - np.pi, fit.phase + np.pi),
            declare("delay", delay),
        )
        pm.Potential("fid", SpectrumLikelihood(settled)(exists, frequency, decay, *shared))
    return model


def settled_of(model: pm.Model) -> Settled | None:
    """None for any model but that of a whole spectrum."""
    ops = [getattr(potential.owner, "op", None) for potential in model.potentials]
    return next((op.settled for op in ops if isinstance(op, SpectrumLikelihood)), None)


def _shifted_log_normal(mean: Any, sd: Any, low: Any, high: Any, shift: Any, size: Any) -> Any:
    return pt.exp(pm.TruncatedNormal.dist(mean, sd, lower=low, upper=high, size=size)) + shift


def _draws(name: str, prior: Any) -> NDArray:
    with pm.Model(coords={"draw_": range(_PRIOR_DRAWS)}, model=None):
        variable = declare(name, prior, "draw_")
    return np.atleast_1d(pm.draw(variable, random_seed=0, mode="FAST_COMPILE"))
