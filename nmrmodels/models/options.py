"""The keywords that the models share, and the parameters and default priors they call for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from nmrmodels.components import Component, Lines, Offset, SharedShape
from nmrmodels.distributions import LogUniform
from nmrmodels.fid import Window, check_unit, dwell_time, single_trace, sweep, to_hertz
from nmrmodels.models.multiplet import Multiplet, declare_patterns
from nmrmodels.potential import find_potential, marginal
from nmrmodels.priors import Priors, check_prior_names, declare, declare_per_line, default_beta

LineSpec = int | Sequence[Window | Multiplet] | Mapping[str, Window | Multiplet]

MAX_LINES = 500

_PHASE_PRIORS = {
    "common": ["phase", "delay"],
    "independent": [],
    "automatic": ["phase", "delay", "shares_phase"],
}
_LINESHAPE_PRIORS = {
    "lorentzian": ["decay"],
    "gaussian": ["gaussian"],
    "voigt": ["decay", "gaussian"],
    "shared": ["decay", "shape"],
}
_SHAPE_TERMS = 4


@dataclass(frozen=True, kw_only=True)
class Options:
    """The shared keywords; `lines_model` describes them."""

    phase: str = "common"
    lineshape: str = "lorentzian"
    offset: bool = False
    correlated_noise: bool = False
    noise_sample: ArrayLike | None = None
    region: Window | None = None
    unit: str = "Hz"
    priors: Priors | None = None


class Recipe:
    """Declares a model's parameters, in the model in context, from an FID and its options."""

    def __init__(
        self, fid: xr.DataArray, lines: LineSpec, options: dict[str, Any], more_priors: list[str]
    ) -> None:
        self.fid, self.options = single_trace(fid), _checked_options(options)
        unit, region = self.options.unit, self.options.region
        check_unit(unit, self.fid)
        self.band = sweep(self.fid) if region is None else to_hertz(region, self.fid, unit)
        self.labels, specs = _labelled(lines)
        self.named = isinstance(lines, Mapping)
        self.windows = [self.window(getattr(spec, "window", spec)) for spec in specs] or None
        self.multiplets = {
            label: spec
            for label, spec in zip(self.labels, specs, strict=False)
            if isinstance(spec, Multiplet) and spec.splittings()
        }
        self.priors = check_prior_names(self.options.priors, self._prior_names() + more_priors)
        time = self.fid["time"].values
        self.dwell, self.duration = dwell_time(time), float(time[-1] - time[0])

    def window(self, window: Any) -> Window:
        """A window in the options' unit, in Hz and cut to the region."""
        low, high = to_hertz(window, self.fid, self.options.unit)
        if high <= self.band[0] or low >= self.band[1]:
            raise ValueError(f"the window {window} lies outside the region {self.options.region}")
        return max(low, self.band[0]), min(high, self.band[1])

    def parameter(self, name: str, default: Any, **options: Any) -> Any:
        """A scalar parameter with its declared prior, or else `default`."""
        if self.priors.get(name) is not None:
            return declare(name, self.priors[name])
        return declare(name, default, **options)

    def beta(self, name: str) -> Any:
        """A component's β, which follows the prior of ``beta`` unless it has its own."""
        inherited = self.priors.get("beta")
        return self.parameter(name, default_beta() if inherited is None else inherited)

    def line_parameters(
        self, frequency: Callable[[Any, Any], Any] = pm.Uniform.dist, decay: Any = None
    ) -> dict[str, Any]:
        """The arguments of `Lines` except for phases; ``frequency(low, high)`` is the default."""
        model = pm.modelcontext(None)
        model.add_coord("line", self.labels)
        edges = np.array(self.windows or self.band)

        def default_frequency(index: Any) -> Any:
            return frequency(*(edges[index].T if self.windows else edges))

        rate = self._default_decay() if decay is None else decay
        values = {"frequency": self._per_line("frequency", default_frequency, self.windows)}
        # A prior may be one value for all lines; the lines must still be counted.
        values["frequency"] += pt.zeros(model.dim_lengths["line"])
        for name in ("decay", "gaussian"):
            if name in _LINESHAPE_PRIORS[self.options.lineshape]:
                values[name] = self._per_line(name, lambda _: rate)
        if self.multiplets:
            widths = dict(zip(self.labels, np.diff(edges)[:, 0], strict=True))
            values["patterns"] = declare_patterns(self.multiplets, widths, self.priors.get("J"))
        return {**values, "beta": self.beta("beta"), "names": self.labels if self.named else None}

    def phase_parameters(self) -> dict[str, Any]:
        """The arguments of `Lines` that say how the lines' phases are related."""
        if self.options.phase == "independent":
            return {}
        circle = {"default_transform": pm.distributions.transforms.circular}
        values = {
            "phase": self.parameter("phase", pm.Uniform.dist(-np.pi, np.pi), **circle),
            "delay": self.parameter("delay", pm.Normal.dist(0, 3 * self.dwell)),
        }
        if self.options.phase == "automatic":
            values["shares_phase"] = self._per_line(
                "shares_phase", lambda _: pm.Bernoulli.dist(0.5)
            )
        return values

    def lines(self, **defaults: Any) -> list[Component]:
        """The `Lines` component in a list, which is empty for no lines."""
        if not self.labels:
            return []
        return [Lines(**self.line_parameters(**defaults), **self.phase_parameters())]

    def observe(self, model_name: str, components: list[Component], **settings: Any) -> None:
        """Add the offset, lineshape and noise that the options ask for, and the potential."""
        options, model = self.options, pm.modelcontext(None)
        if options.offset:
            components = [*components, Offset(beta=self.beta("offset_beta"))]
        if options.lineshape == "shared" and self.labels:
            model.add_coord("shape_term", range(2 * _SHAPE_TERMS))
            shape = declare("shape", self.priors.get("shape", pm.Normal.dist(0, 0.1)), "shape_term")
            components = [
                *components,
                SharedShape(shape + np.zeros(2 * _SHAPE_TERMS), _SHAPE_TERMS),
            ]
        noise = {}
        if self.priors.get("sigma") is not None:
            noise["sigma"] = declare("sigma", self.priors["sigma"])
        if options.correlated_noise:
            noise["rho"] = self.parameter("rho", pm.Uniform.dist(-1, 1))
        total = sum(components[1:], components[0]) if components else None
        marginal(
            "fid", total, self.fid, noise_sample=options.noise_sample, region=options.region,
            unit=options.unit, **noise,
        )  # fmt: skip
        plain = ("phase", "lineshape", "offset", "correlated_noise", "unit")
        find_potential(model)[1].op.about.settings.update(
            {name: getattr(options, name) for name in plain},
            model=model_name,
            windows=self.windows,
            **settings,
        )

    def _per_line(self, name: str, default: Callable, windows: Any = None) -> Any:
        return declare_per_line(name, self.priors.get(name), default, windows)

    def _default_decay(self) -> Any:
        # In a region, anything broader than this is left to the baseline.
        fastest = min(1 / (3 * self.dwell), self.band[1] - self.band[0])
        return LogUniform.dist(0, fastest, shift=1 / self.duration)

    def _prior_names(self) -> list[str]:
        options = self.options
        return [
            *["frequency", "beta", "sigma"],
            *_PHASE_PRIORS[options.phase],
            *_LINESHAPE_PRIORS[options.lineshape],
            *["J"] * bool(self.multiplets),
            *["offset_beta"] * bool(options.offset),
            *["rho"] * bool(options.correlated_noise),
        ]


def _checked_options(keywords: dict[str, Any]) -> Options:
    names = [option.name for option in fields(Options)]
    unknown = [keyword for keyword in keywords if keyword not in names]
    if unknown:
        raise TypeError(f"unknown keyword {unknown[0]!r}; the models share {', '.join(names)}")
    options = Options(**keywords)
    for name, valid in (("phase", _PHASE_PRIORS), ("lineshape", _LINESHAPE_PRIORS)):
        value = getattr(options, name)
        if not isinstance(value, str) or value not in valid:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, valid))}, not {value!r}")
    return options


def _labelled(lines: LineSpec) -> tuple[list[Any], list[Any]]:
    """The lines' labels, and their windows or multiplets if they have any."""
    if isinstance(lines, Mapping):
        return [str(label) for label in lines], list(lines.values())
    if isinstance(lines, int | np.integer) and not isinstance(lines, bool):
        if not 0 <= lines <= MAX_LINES:
            raise ValueError(f"the number of lines must be from 0 to {MAX_LINES}, not {lines}")
        return list(range(lines)), []
    if not isinstance(lines, list | tuple | np.ndarray):
        raise TypeError(f"lines must be a count, or a list or dict of windows, not {lines!r}")
    return list(range(len(lines))), list(lines)
