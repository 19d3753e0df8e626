"""`find_resonances`: how many lines an FID holds, and what they are."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any, Literal, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from pytensor.graph import Variable

from nmrmodels.core.noise import Noise
from nmrmodels.core.recognition import describe_noise, guess_noise, revise_noise
from nmrmodels.fid import Window, single_trace
from nmrmodels.inference.chains import Chains, Seed
from nmrmodels.inference.count_results import (
    as_counted_result,
    count_settings,
    count_table,
    limit_messages,
)
from nmrmodels.inference.counts import Counts, jump_between_counts, sample_each_count
from nmrmodels.inference.density.model import ModelFunction
from nmrmodels.inference.density.target import Target
from nmrmodels.inference.jumps.tables import Tables
from nmrmodels.inference.laplace import approximate
from nmrmodels.inference.regions import join_regions, several_regions
from nmrmodels.inference.search.optimise import Mode
from nmrmodels.inference.search.search import Search
from nmrmodels.inference.whole.analysis import approximate_whole, sample_whole
from nmrmodels.inference.whole.choice import is_worth_surveying, suits_exact_lines
from nmrmodels.measurement import Measurement, without_zero_filling
from nmrmodels.models.lines import lines_model
from nmrmodels.models.options import MAX_LINES, Lineshape, Phase
from nmrmodels.models.solvent import solvent_model
from nmrmodels.models.spectrum import check_max_lines, model_of
from nmrmodels.other_lines import PRIOR_NAMES, spectrum_of
from nmrmodels.priors import Priors, check_prior_names, log_prior_of_counts
from nmrmodels.results.checks import announce
from nmrmodels.results.layout import add_notes, warnings_of
from nmrmodels.survey.record import FEWEST_POINTS, MOST_LINES, Spectrum

_METHOD = "find_resonances"
_USUAL_MAX_LINES = 100  # the exact sampler takes minutes for more
_AS_IN_WHOLE = {
    ("phase", "automatic"),
    ("lineshape", "shared"),
    ("amplitudes", "signed"),
    ("shape_error", "auto"),
}


def find_resonances(
    fid: xr.DataArray,
    max_lines: int | None = None,
    *,
    method: Literal["auto", "exact", "whole"] = "auto",
    solvent: Window | None = None,
    region: Window | Sequence[Window] | Literal["auto"] | None = None,
    unit: str = "Hz",
    phase: Phase | None = None,
    lineshape: Lineshape | None = None,
    amplitudes: Literal["signed", "positive"] | None = None,
    offset: bool = False,
    correlated_noise: bool = False,
    noise_sample: ArrayLike | None = None,
    shape_error: float | Literal["auto"] = "auto",
    noise: Noise | Literal["auto"] = "auto",
    priors: Priors | None = None,
    max_order: int | None = None,
    expected_decay: float | None = None,
    max_seconds: float = 600.0,
    quick: bool = False,
    draws: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """The probability of each number of lines, and the lines themselves. It needs no tuning.

    Parameters
    ----------
    fid
        One trace, from `read`, `as_fid` or `simulate`.
    max_lines
        The search goes on until more lines are improbable, and warns if it reaches this limit.
        By default that is 100, and 1500 for a whole spectrum.
    method
        ``"whole"`` surveys the spectrum and samples the model of `spectrum_model`, which suits real
        spectra. ``"exact"`` samples every count of `lines_model`, which suits a few Lorentzians.
        By default the data decide, unless an option needs the exact model, as a note then says.
        ``attrs["method"]`` says which ran.
    solvent
        The window of a solvent, which is then modelled as in `solvent_model`.
    region
        One window; or a list of windows, or ``"auto"`` for a window about each group of
        peaks, to be analysed one by one and joined into one result.
    unit, phase, lineshape, amplitudes, offset, correlated_noise, noise_sample
        As for `lines_model`. Of these a whole spectrum has ``phase="automatic"``,
        ``lineshape="shared"`` and ``amplitudes="signed"``.
    shape_error
        As for `lines_model`, but inferred by default, so that a strong peak that is not quite
        Lorentzian is still one line. 0 is exact lines.
    noise
        By default apodised and coloured noise are recognised, and ``attrs["notes"]`` says what
        was assumed. ``Noise()`` insists on white noise.
    priors
        As for `lines_model`, and ``n_lines``: a count, a discrete distribution, or weights from
        0 lines up. The default is P(m) ∝ exp(−m).
    max_order, expected_decay
        As for `solvent_model`.
    max_seconds
        After about this long, the best lines so far come back, with a warning.
    quick
        Stop at the Gaussian approximation about the best lines, as `laplace` does.
    draws, chains, cores, random_seed, progressbar
        As for `sample`.

    Returns
    -------
    xarray.DataTree
        ``order`` holds P(m), and ``posterior`` the most probable count. `select` gives others.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> fid = nm.simulate([-50, 80], 10, [10, 5], n_points=256, random_seed=0)
    >>> result = nm.find_resonances(fid, random_seed=0)
    >>> nm.summary(result)["frequency"].round().tolist()
    [-50.0, 80.0]
    >>> int(result["order/probability"].idxmax())
    2
    """
    if not (isinstance(max_seconds, int | float | np.number) and max_seconds >= 0):
        raise ValueError(f"max_seconds must be a number of seconds, not {max_seconds!r}")
    if method not in ("auto", "exact", "whole"):
        raise ValueError(f'method must be "auto", "exact" or "whole", not {method!r}')
    deadline = monotonic() + max_seconds
    check_max_lines(max_lines or 0, MOST_LINES)
    fid, notes = single_trace(fid), list[str]()
    if is_recognised := isinstance(noise, str) and noise == "auto":
        fid, notes = without_zero_filling(fid)
    options: dict[str, Any] = {
        "phase": phase,
        "lineshape": lineshape,
        "amplitudes": amplitudes,
        "offset": offset or None,
        "correlated_noise": correlated_noise or None,
        "noise_sample": noise_sample,
        "max_order": max_order,
        "expected_decay": expected_decay,
    }
    options = {name: value for name, value in options.items() if value is not None}
    if solvent is None and {"max_order", "expected_decay"} & set(options):
        raise TypeError("max_order and expected_decay need the window of a solvent, as solvent=")
    options |= {"unit": unit, "priors": priors, "shape_error": shape_error}
    options |= {} if is_recognised else {"noise": noise}
    windows = several_regions(fid, region, unit)
    obstacle = _needs_exact_lines(fid, options | {"solvent": solvent, "region": region})
    if method == "whole" and obstacle:
        raise ValueError(f'method="whole" cannot take {obstacle}: use method="exact"')
    with Chains(draws, chains, cores, random_seed, progressbar) as pool:
        result, pool.deadline = None, deadline
        if method != "exact" and not obstacle:
            most = MOST_LINES if max_lines is None else max_lines
            result = _find_whole(fid, most, options, quick, method == "auto", pool)
        if result is None:
            most = _USUAL_MAX_LINES if max_lines is None else min(max_lines, MAX_LINES)
            parts = [
                _find(fid, most, solvent, {**options, "region": window}, quick, pool)
                for window in ([region] if windows is None else windows)
            ]
            result = parts[0] if windows is None else join_regions(fid, parts, windows)
    is_unasked = method == "auto" and solvent is None and region is None and Spectrum.can_hold(fid)
    if obstacle and is_unasked and is_worth_surveying(spectrum_of(fid, {})):
        notes.append(
            f"This was fitted as exact lines, since a whole spectrum cannot take {obstacle}."
        )
    return announce(add_notes(result, notes))


def _needs_exact_lines(fid: xr.DataArray, options: dict[str, Any]) -> str | None:
    """The first of the data's properties or the options that a whole spectrum cannot have."""
    if not Spectrum.can_hold(fid):
        return f"real data, uneven times or fewer than {FEWEST_POINTS} samples"
    for name, value in options.items():
        if name == "priors" and value is not None:
            is_met = isinstance(value, Mapping) and all(map(_suits_whole, value.items()))
        elif name == "noise":
            is_met = isinstance(value, Noise) and not value.autoregression
        else:
            is_met = name == "unit" or value is None or (name, str(value)) in _AS_IN_WHOLE
        if not is_met:
            return f"{name}={value!r}" if isinstance(value, str | int | float) else f"this {name}"
    return None


def _suits_whole(item: tuple[str, Any]) -> bool:
    name, prior = item
    is_fixed = np.isscalar(prior) and name != "delay" and not (name == "shape" and prior == 0)
    return name in PRIOR_NAMES and not (
        is_fixed or isinstance(prior, Mapping | list | tuple | np.ndarray)
    )


def _find_whole(
    fid: xr.DataArray, max_lines: int, options: dict, quick: bool, may_decline: bool, chains: Chains
) -> xr.DataTree | None:
    """None where it `may_decline`, and the data suit exact lines."""
    priors = check_prior_names(options["priors"], PRIOR_NAMES)
    spectrum = spectrum_of(fid, priors, options.get("noise"))
    if may_decline and not is_worth_surveying(spectrum):
        return None
    survey = spectrum.surveyed(max_lines, chains.deadline, chains.rng, chains.report)
    if may_decline and "shape" not in priors and suits_exact_lines(survey):
        return None
    if not len(survey.lines):
        if may_decline:
            return None
        raise ValueError('no peak stands out of the noise; method="exact" looks for faint lines')
    if not quick:
        survey = survey.challenged(chains.deadline, chains.rng, chains.report)
    finish = approximate_whole if quick or survey.timed_out else sample_whole
    return finish(ModelFunction(model_of(survey, priors)), chains)


def _find(
    fid: xr.DataArray,
    max_lines: int,
    solvent: Window | None,
    options: dict,
    quick: bool,
    chains: Chains,
) -> xr.DataTree:
    declared = None
    if isinstance(options.get("priors"), Mapping):
        priors = dict(options["priors"])
        declared, options = priors.pop("n_lines", None), {**options, "priors": priors}
        _refuse_priors_by_line(priors)
    log_prior = log_prior_of_counts("n_lines", declared, np.arange(max_lines + 1))
    build = lines_model if solvent is None else partial(solvent_model, solvent=solvent)
    model_with, search, mode = _search(
        partial(build, fid, **options), _without_gaps(log_prior), chains
    )
    found = None
    with suppress(TimeoutError):
        if not (quick or search.is_late):
            found = _jump(model_with, search, mode, chains) or sample_each_count(
                model_with, log_prior, len(mode.lines), chains
            )
    if found:
        complete = _add_exactness if options["shape_error"] == "auto" else lambda posterior: None
        result = as_counted_result(
            found, search.screened, log_prior, "line", _METHOD, chains, complete
        )
    else:
        result = _approximate(model_with, search, mode, log_prior, chains)
    notes = [] if "noise" in options else describe_noise(model_with.keywords["noise"])
    notes = [f"{note} To override that, give noise=nm.Noise(...)." for note in notes]
    if not found:
        notes.append("The count's probabilities and the error bars are a Gaussian approximation.")
    if search.was_close and model_with.keywords["shape_error"] == 0:
        notes.append(
            "The lines were taken as exact, but shape error fits about as well. To see what it "
            "changes, give a share such as shape_error=0.05."
        )
    return add_notes(result, notes)


def _approximate(
    model_with: partial, search: Search, mode: Mode, log_prior: NDArray, chains: Chains
) -> xr.DataTree:
    """Out of time, it starts from the search's own mode, where that has the same coordinates."""
    target, is_late = Target.of(model_with(len(mode.lines))), search.is_late
    start = mode.point if is_late and target.structure.draws.shape[1] == len(mode.point) else None
    own = Search(target, chains.rng, deadline=np.inf if start is None else chains.deadline)
    table = count_table(None, search.screened or {len(mode.lines): mode.score}, log_prior, "line")
    settings = count_settings(log_prior, "line", _METHOD, chains)
    result = approximate(own, chains, {"order": table}, start, **settings)
    messages = limit_messages(table["probability"].values, log_prior, "line")
    if is_late:
        messages.append(
            "The fit ran out of time, so lines may be missing, and the error bars are a Gaussian "
            "approximation. Raise max_seconds."
        )
    result.attrs["warnings"] = json.dumps(messages + warnings_of(result))
    return result


def _add_exactness(posterior: xr.Dataset) -> None:
    if "shape_error" not in posterior:
        posterior["shape_error"] = 0 * posterior["sigma"]


def _search(
    model_with: partial, log_count_prior: NDArray, chains: Chains
) -> tuple[partial, Search, Mode]:
    """The best mode, with the search that found it, and the model that the data call for.

    The noise and whether there is shape error are settled here, and stored with the result.
    """

    def run(build: partial, start: NDArray | None = None) -> tuple[partial, Search, Mode]:
        if not Tables.describe(target := Target.of(build(2), any_count=True)):
            # The search needs independent lines, but then only says which count to sample first.
            plain = {
                k: v
                for k, v in (options.get("priors") or {}).items()
                if isinstance(v, Variable | int | float)
            }
            target = Target.of(build(2, priors=plain), any_count=True)
        search = Search(target, chains.rng, log_count_prior, chains.deadline)
        # Another noise may call for another number of terms in the envelope.
        fits = (
            start is not None
            and len(start) - len(mode.lines) * target.model.per_line == target.model.n_shared
        )
        return build, search, search.best(start if fits else None)

    options = model_with.keywords
    if "noise" in options:
        build, search, mode = run(model_with)
    else:
        fid = (
            plain := Measurement.of(model_with.args[0], options["region"], options["unit"], None)
        ).fid
        time, region = fid["time"].values, plain.whitening.observation.region
        has_sample = options.get("noise_sample") is not None  # which has the whole sweep's colour
        noise = guess_noise(time, fid.values, None if has_sample else region)
        build, search, mode = run(partial(model_with, noise=noise))
        if not ((region and has_sample) or mode.fit.parts[0].is_exact or search.is_late):
            revised = revise_noise(noise, time, mode.fit.parts[0].noise_fid, region)
            if revised != noise:
                build, search, mode = run(partial(model_with, noise=revised), mode.point)
    if (exact := search.without_shape_error(mode)) is not None:
        first, (build, search, mode) = search, run(partial(build, shape_error=0), exact)
        search.screened, search.was_close = first.screened | search.screened, first.was_close
    return build, search, mode


def _jump(model_with: partial, search: Search, mode: Mode, chains: Chains) -> Counts | None:
    """None unless the chains that jump between counts sample each count's own model."""
    searched = search.target.model
    tables = Tables(search.target, cast(NDArray, search.log_count_prior))

    def is_own_model(points: NDArray) -> bool:
        if not (count := searched.n_lines(points.shape[1])):
            return True
        own = ModelFunction(model_with(count))
        if own.prior_draws.shape[1] != points.shape[1]:
            return False
        return all(map(np.allclose, own.parameters(points), searched.parameters(points)))

    # A function may build another prior for each count, which no one count's graph shows.
    is_built = any(
        not isinstance(x, Variable | int | float)
        for x in (model_with.keywords.get("priors") or {}).values()
    )
    if is_built and not Tables.describe(Target.of(model_with(2), any_count=True)):
        return None
    if not (
        tables.can_jump()
        and tables.hold_at(np.vstack([mode.point, mode.structure.centre(len(mode.point))]))
    ):
        return None
    found = jump_between_counts(tables, search, mode, chains)
    if (
        found
        and is_built
        and not all(is_own_model(np.concatenate(x)) for _, x in found.draws.values())
    ):
        return None
    return found


def _refuse_priors_by_line(priors: Mapping) -> None:
    for name, prior in priors.items():
        by_line = name in ("frequency", "decay", "gaussian", "shares_phase")
        is_fixed = name == "frequency" and isinstance(prior, int | float | np.number)
        if by_line and (is_fixed or isinstance(prior, Mapping | list | tuple | np.ndarray)):
            raise ValueError(
                f"find_resonances needs one distribution for every line's {name}, as the lines are "
                "not known beforehand; lines_model takes priors line by line"
            )


def _without_gaps(log_prior: NDArray) -> NDArray:
    """Weights to search and jump by, which lead through the counts that the prior excludes."""
    allowed = np.flatnonzero(np.isfinite(log_prior))
    counts = np.arange(allowed[-1] + 1)
    return np.interp(counts, allowed, log_prior[allowed]) - 1000.0 * np.maximum(
        allowed[0] - counts, 0
    )
