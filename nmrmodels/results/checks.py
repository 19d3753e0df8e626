"""What can be wrong with a fit, and what to tell the user about it."""

import json
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from numpy.typing import NDArray
from scipy import fft, stats

from nmrmodels.core import parameters as slot
from nmrmodels.core.solvers.base import LinearFit
from nmrmodels.results.layout import is_decay, notes_of, observed, settings_of, warnings_of
from nmrmodels.results.tables import roaming_share

FALSE_ALARM = 1e-4  # the chance that each test of adequacy fails a correct model

_BINDING = 0.01  # the share of draws beyond a bound, above which it would have mattered
_REMEDY = (
    'Look at plot_fit; then try more lines, shape_error="auto", offset=True, noise= or a region.'
)


class FitWarning(UserWarning):
    """A fit is unconverged, inadequate or at a limit. The result's ``attrs`` keep the message.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=nm.FitWarning):  # stop at any doubt
    ...     result = nm.laplace(nm.lines_model(nm.simulate(50, 10, 10, random_seed=0), 1))
    """


def mixing(draws: NDArray) -> tuple[float, float]:
    """The worst R-hat and effective sample size of draws of shape (quantity, chain, draw)."""
    draws = draws[np.ptp(draws, axis=(1, 2)) > 0]
    if not len(draws) or draws.shape[2] < 8:
        return 1.0, float(draws.shape[1] * draws.shape[2])
    # Ranks make both measures robust; ranking once for the two halves the cost.
    ranks = stats.rankdata(draws.reshape(len(draws), -1), axis=1).reshape(draws.shape)
    scores = stats.norm.ppf((ranks - 0.375) / (ranks[0].size + 0.25))
    halves = (
        scores
        if draws.shape[1] > 1
        else scores[..., : draws.shape[2] // 2 * 2].reshape(len(draws), 2, -1)
    )
    r_hat = array_stats.rhat(halves, method="split")
    return float(np.nanmax(r_hat)), float(np.nanmin(array_stats.ess(scores, method="mean")))


def adequacy(fit: LinearFit, is_sigma_fixed: bool) -> xr.Dataset:
    """Tests of a fit's whitened residual: its size, where that is known, and its whiteness."""
    description, rho = fit.description, fit.shared[slot.RHO]
    observation, sample = description.observation, description.white_noise_sample
    residual, counts, *_ = observation.as_series(fit.noise)
    channels = 1 if observation.is_real and observation.bins is None else 2
    residual, present = residual * np.sqrt(channels / 2), np.minimum(counts, 1)
    sigma = fit.shared[slot.SIGMA] if is_sigma_fixed else None
    squares = (np.sum(np.abs(sample) ** 2) - rho * np.sum(sample**2).imag) / (1 - rho**2)
    noise = squares, description.n_values - observation.n_values
    power, count = np.abs(residual) ** 2, int(present.sum())
    freedom = max(channels * count - len(fit.amplitudes), 1)
    variance, ratio, low, high = max(power.sum() / freedom, 1e-300), np.nan, np.nan, np.nan
    if sigma is not None or noise[1]:
        ratio = variance / (noise[0] / noise[1] if sigma is None else sigma**2)
        law = (
            stats.f(freedom, noise[1]) if sigma is None else stats.chi2(freedom, scale=1 / freedom)
        )
        low, high = law.cdf(ratio), law.sf(ratio)

    # Ljung and Box's test finds broad structure, and the periodogram's top a narrow one.
    size, n_lags = fft.next_fast_len(2 * len(residual)), max(1, min(20, count // 8))
    spectrum = np.abs(fft.fft(residual, size)) ** 2 / max(power.sum(), 1e-300)
    pairs = np.rint(fft.ifft(np.abs(fft.fft(present, size)) ** 2).real[1 : n_lags + 1])
    correlation = np.abs(fft.ifft(spectrum)[1 : n_lags + 1][pairs > 0]) * count / pairs[pairs > 0]
    p_lags = stats.chi2.sf(
        channels * pairs[pairs > 0] @ correlation**2, channels * max(len(correlation), 1)
    )
    p_peak = size * np.exp(-spectrum.max())
    # A misfit at the start of the FID is broad in frequency, and shows best in time.
    ends = np.unique(np.geomspace(1, count // 2, 12).astype(int))
    p_start = (
        len(ends)
        * stats.chi2.sf(np.cumsum(power[present > 0])[ends - 1] / variance, channels * ends).min()
    )
    return xr.Dataset(
        {
            "residual_sigma": np.sqrt(variance),
            "variance_ratio": ratio,
            "p_under_fitted": high,
            "p_over_fitted": low,
            "p_white": min(1.0, 3 * min(p_lags, p_peak, p_start)),
        }
    )


def review(result: xr.DataTree, messages: list[str], remedy: str = _REMEDY) -> xr.DataTree:
    """Store what is wrong with a result, `messages` included; `remedy` is for a poor residual."""
    found = [*messages, *_convergence(result), *_inadequacy(result, remedy)]
    found += [*_doubtful_lines(result), *_beyond_bounds(result)]
    result.attrs["warnings"] = json.dumps(found)
    return result


def announce(result: xr.DataTree) -> xr.DataTree:
    """Raise a result's warnings, as from the user's own call, and log its notes."""
    for note in notes_of(result):
        logging.getLogger("nmrmodels").warning(note)
    for message in warnings_of(result):
        warnings.warn(message, FitWarning, skip_file_prefixes=(str(Path(__file__).parents[1]),))
    return result


def _convergence(result: xr.DataTree) -> Iterator[str]:
    posterior = result["posterior"]
    names = [
        name for name in ("frequency", "decay", "rate", "amplitude", "sigma") if name in posterior
    ]
    if "coefficient" in posterior:  # which stands for a series' many amplitudes
        names[names.index("amplitude")] = "coefficient"
    shape = -1, posterior.sizes["chain"], posterior.sizes["draw"]
    blocks = [posterior[name].transpose(..., "chain", "draw").values for name in names]
    r_hat, ess = mixing(np.concatenate([block.reshape(shape) for block in blocks if block.size]))
    result["adequacy"].attrs.update(r_hat=r_hat, effective_draws=ess)
    # Short chains scatter in R-hat even when they are perfect.
    if r_hat > 1.05 + 2 / shape[2] or ess < min(100, shape[1] * shape[2] / 5):
        yield (
            f"The sampler has not converged (R-hat {r_hat:.2f}, {ess:.0f} effective draws), so "
            "the error bars are unreliable. Raise draws, or give windows or narrower priors."
        )
    if "sample_stats" in result.children and "log_marginal_likelihood" in result["sample_stats"]:
        error = result["sample_stats"]["log_marginal_likelihood"].attrs["standard_error"]
        if error > 0.3:
            yield (
                f"The chains disagree on the log evidence (standard error {error:.2g}). "
                "Raise draws before comparing models."
            )


def _inadequacy(result: xr.DataTree, remedy: str) -> Iterator[str]:
    tests = {name: float(value) for name, value in result["adequacy"].data_vars.items()}
    remedy = result["adequacy"].attrs.get("remedy", remedy)
    level = f"The residual is {tests['variance_ratio'] ** 0.5:.3g} times the known noise level"
    if tests["p_under_fitted"] < FALSE_ALARM:
        yield f"{level}: the model under-fits. Add lines, or try another lineshape."
    if tests["p_over_fitted"] < FALSE_ALARM:
        yield f"{level}: the model over-fits. Remove lines, or check sigma and the noise sample."
    if tests["p_white"] < FALSE_ALARM:
        yield (
            f"The residual is not white noise (p = {tests['p_white']:.1g}): the model under-fits, "
            f"or the noise is filtered, and error bars may be too small. {remedy}"
        )


def _beyond_bounds(result: xr.DataTree) -> Iterator[str]:
    """Bounds that no draw crosses would have changed nothing."""
    for line, (lower, upper) in settings_of(result).get("amplitude_bounds", {}).items():
        draws = result["posterior"]["amplitude"].sel(line=line).values
        if (share := np.mean((draws < lower) | (draws > upper))) > _BINDING:
            yield (
                f"The amplitude of {line} is outside its bounds, {lower:g} to {upper:g}, in "
                f"{share:.0%} of the draws. The model can only keep all amplitudes positive: "
                "tie that one to another line, or leave those draws out."
            )


def _doubtful_lines(result: xr.DataTree) -> Iterator[str]:
    if is_decay(result):
        return
    posterior = result["posterior"].to_dataset()
    roaming = posterior["line"].values[roaming_share(posterior, observed(result)) > 0.1]
    if len(roaming):
        yield (
            f"The data do not pin down line {', '.join(map(str, roaming))}: in over a tenth of the "
            "draws it lies elsewhere. It may not exist: compare with fewer lines."
        )
