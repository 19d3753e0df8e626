"""`metabolite_model`: a basis set's FIDs, shifted and broadened, over a baseline."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from nmrmodels.components import BetaSource, Block, Component
from nmrmodels.core.columns.templates import TemplateColumns
from nmrmodels.core.noise import Noise
from nmrmodels.core.peaks import noise_level
from nmrmodels.distributions import LogUniform, TruncatedNormal
from nmrmodels.fid import Window, check_unit, single_trace, sweep, to_hertz, to_ppm
from nmrmodels.measurement import Measurement, without_zero_filling
from nmrmodels.models.metabolites import background, basis, singlets
from nmrmodels.models.metabolites.alignment import DETECTED, Alignment, align
from nmrmodels.names import check_names
from nmrmodels.potential import add_marginal
from nmrmodels.priors import (
    BETA_RANGE,
    Priors,
    check_prior_names,
    declare,
    declare_per_line,
    default_beta,
)

_PROTON_REGION = (0.2, 4.2)  # ppm
_REGION_STEP = 0.1  # ppm
_FEWEST_BINS = 32
_OTHER_NUCLEI = 5.0  # their shifts and widths are about this many times as large, in ppm

# The default priors' standard deviations, in ppm of protons. Widths are full widths.
_SHIFT, _WIDTH, _GAUSSIAN_WIDTH = 0.15, 0.1, 0.1
_SHIFT_DEPARTURE = {"metabolite": 0.004, "macromolecule": 0.01, "lipid": 0.02}  # as in LCModel
_WIDTH_DEPARTURE = {"metabolite": 0.003, "macromolecule": 0.02, "lipid": 0.03}  # T2s differ so much
_TWIST = np.radians(20)  # of first-order phase over a ppm
_ABSENT = 4.0  # the β of a part that is well below the noise
_FIRST_STIFFNESS = 0.1
# Lorentzian data leave `gaussian` near zero, where its logarithm would have a long tail.
_NEAR_ZERO = {"default_transform": pm.distributions.transforms.log_exp_m1}
_CLOSE = 5.0  # in log likelihood, within which another shift is a rival


@dataclass(frozen=True, eq=False)
class _Templates(Component):
    columns: TemplateColumns
    parameters: Sequence[Any]

    def block(self, measurement: Measurement, beta: BetaSource) -> Block:
        return Block(self.columns, self.parameters)


def metabolite_model(
    fid: xr.DataArray,
    basis_set: xr.DataArray,
    *,
    omit: Collection[str] = (),
    region: Window | None = None,
    unit: str = "ppm",
    lipids: bool | None = None,
    macromolecules: bool | None = None,
    baseline: bool = True,
    noise: Noise | None = None,
    noise_sample: ArrayLike | None = None,
    priors: Priors | None = None,
) -> pm.Model:
    """A model of an in vivo spectrum as a sum of metabolites, whose amplitudes are positive.

    Each FID of the basis set is multiplied by ``exp((2πi·shift − decay)·t − (gaussian·t)²)``, with
    small departures of its own from the common shift and decay. All share a ``phase`` and a
    ``delay``. The amplitudes, a smooth baseline and residual water are integrated out.

    Parameters
    ----------
    fid
        One complex trace with ``mhz``, from `read` or `as_fid`.
    basis_set
        From `read_basis_set`. It is resampled to the FID's times and carrier.
    omit
        The names of metabolites to leave out. All others are fitted.
    region, unit
        The part of the spectrum to fit, in ``"ppm"`` or ``"Hz"``. By default it is 0.2 to 4.2 ppm
        for protons, and else the range of the basis set's lines.
    lipids, macromolecules
        Whether to add their broad lines. By default each kind is added to a proton basis set
        that has no name of that kind, such as ``Lip13``, or ``Mac`` or ``MM09``.
    baseline
        Whether to add a smooth baseline, whose ``stiffness`` is inferred.
    noise, noise_sample
        As in `lines_model`.
    priors : dict
        As in `lines_model`, in Hz, 1/s, radians and seconds. ``shift_departure``,
        ``decay_departure`` and ``beta`` also take a dict by metabolite.

    Returns
    -------
    pymc.Model
        For `sample` or `laplace`, whose ``posterior`` has ``amplitude`` by ``metabolite``.

    Raises
    ------
    ValueError
        If the basis set is for another field or is too short, or if either is mirrored.

    Examples
    --------
    >>> import xarray as xr
    >>> import nmrmodels as nm
    >>> scanner = {"mhz": 123.2, "carrier_ppm": 4.65, "dwell": 0.0008, "n_points": 512}
    >>> naa, cr = (nm.simulate(hertz, 5, 3, sigma=0, **scanner) for hertz in (-325, -200))
    >>> basis_set = xr.concat([naa, cr], "metabolite").assign_coords(metabolite=["NAA", "Cr"])
    >>> fid = nm.simulate([-325, -200], 15, [30, 20], random_seed=0, **scanner)
    >>> model = nm.metabolite_model(fid, basis_set, lipids=False, macromolecules=False)
    >>> nm.sample(model, random_seed=0)["posterior/amplitude"].dims
    ('chain', 'draw', 'metabolite')
    """
    fid, notes = without_zero_filling(single_trace(fid))
    basis_set = basis.checked_basis_set(basis_set, fid)
    is_proton = basis_set.attrs.get("nucleus", fid.attrs.get("nucleus", "1H")) == "1H"
    names, time = basis_set["metabolite"].values.tolist(), basis_set["time"].values
    omit, values = check_names(omit, names), basis.on_carrier(basis_set, fid)
    proton_signal = None
    if is_proton:
        proton_signal = singlets.proton_signal(values, names, time, fid)
        values, had_reference = singlets.without_reference(values, time, fid)
        notes += ["The basis set's reference singlet at 0 ppm was taken out."] * had_reference
    if not (kept := [name not in omit for name in names]).count(True):
        raise ValueError("omit leaves no metabolite")
    names, values = [name for name in names if name not in omit], values[kept]

    hertz_per_ppm = fid.attrs["mhz"] * (1 if is_proton else _OTHER_NUCLEI)
    check_unit(unit, fid)
    if region is not None or is_proton:
        window = to_hertz(region, fid, unit) if region is not None else _proton_region(fid)
    else:
        edges = np.add(basis.span(values, time), [-0.5 * hertz_per_ppm, 0.5 * hertz_per_ppm])
        window = tuple(np.clip(edges, *np.multiply(sweep(fid), 0.9)))
    basis.check_orientation(basis_set, to_ppm(np.array(window), fid))
    measurement = Measurement.of(fid, window, "Hz", noise)
    if (n_bins := measurement.whitening.observation.size) < max(_FEWEST_BINS, len(names)):
        raise ValueError(f"the region holds only {n_bins} Fourier bins: widen it")

    fids = basis.resampled(values, time, fid["time"].values, float(np.mean(window)))
    added: dict[str, NDArray] = {}
    for kind, wanted in (("macromolecule", macromolecules), ("lipid", lipids)):
        if wanted and not is_proton:
            raise ValueError(f"the {kind} lines are those of protons")
        if wanted or (wanted is None and is_proton and kind not in map(background.kind_of, names)):
            lines = background.broad_lines(kind, fid, window)
            added |= {name: line for name, line in lines.items() if name not in names}
            if lines and wanted is None:
                notes.append(f"The basis set has no {kind}s, so {', '.join(lines)} were added.")
    templates = np.vstack([fids, *(line * (proton_signal or 1) for line in added.values())])

    smooth, sizes = background.smooth_functions(n_bins)
    alignment = align(templates, measurement, smooth, hertz_per_ppm)
    if alignment.is_mirrored:
        raise ValueError(
            "the spectrum is mirrored: the basis set matches its mirror image far better. Give "
            "read the other value of conjugate=, or fit fid.conj()"
        )
    if region is None and is_proton and (moved := _moved_region(alignment, fid)):
        measurement = Measurement.of(fid, moved, "ppm", noise)
        smooth, sizes = background.smooth_functions(
            n_bins := measurement.whitening.observation.size
        )
        notes.append(
            f"The region follows the data's shift, to {moved[0]:.1f} to {moved[1]:.1f} ppm."
        )
    water, water_sizes = background.water_functions(measurement)
    remarks = [("templates", f"are {', '.join([*names, *added])}")]
    remarks += [("smooth baseline", f"has {len(smooth)} functions, of sd σ/stiffness at most")]
    remarks += [("water", f"has {len(water)} functions, sized by the data near 4.65 ppm")]
    has_water = is_proton and len(water) > 0
    shown = [remark for remark, x in zip(remarks, (True, baseline, has_water), strict=True) if x]
    columns = TemplateColumns(templates, (*names, *added), tuple(shown))

    kinds = list(dict.fromkeys(map(background.kind_of, columns.names)))
    valid = ["shift", "phase", "delay", "decay", "gaussian", "shift_departure", "decay_departure"]
    valid += ["beta", "sigma", "baseline_beta", "offset_beta", *["stiffness"] * bool(baseline)]
    valid += [f"{kind}_beta" for kind in kinds if kind != "metabolite"]
    valid += ["broad_shift_departure", "broad_decay_departure"] * bool(added)
    given = check_prior_names(priors, valid + ["water_beta"] * has_water)
    coords = {"metabolite": names} | ({"broad_line": list(added)} if added else {})
    with pm.Model(coords=coords, model=None) as model:
        parameters = _Parameters(given, hertz_per_ppm, measurement.whitening.noise.added_decay)
        shapes = parameters.shapes(alignment.best.phase, basis.own_decay(values, time))
        betas = parameters.betas(columns.names)
        # An error in the first sample is flat across the bins, and can be as large as the signal.
        flat = np.full((1, n_bins), n_bins**-0.5, complex)
        offset_beta = parameters.scalar("offset_beta", _offset_beta(measurement))
        parts: list[Component] = [background.Functions("offset", flat, np.ones(1), offset_beta)]
        if baseline:
            stiffness = parameters.scalar("stiffness", _beta_of_optional_part())
            parts.append(background.Functions("smooth", smooth, sizes, stiffness))
        if has_water:
            water_beta = parameters.scalar("water_beta", pm.LogNormal.dist(0, 1))
            parts.append(background.Functions("solvent", water, water_sizes, water_beta))
        wings = given.get("baseline_beta")
        add_marginal(
            "fid",
            [*parts, _Templates(columns, [*shapes, betas])],
            measurement,
            sigma=None if given.get("sigma") is None else declare("sigma", given["sigma"]),
            rho=None,
            noise_sample=noise_sample,
            shape_error=0,
            amplitudes="positive",
            baseline_beta=_beta_of_optional_part() if wings is None else wings,
            settings={
                "model": "metabolites",
                "omit": omit,
                "proton_signal": proton_signal,
                "hertz_per_ppm": hertz_per_ppm,
                "start": _start(alignment, columns.names, measurement),
                "notes": notes,
                "doubts": _doubts(alignment, fid),
            },
        )
    return model


@dataclass(frozen=True)
class _Parameters:
    """Declares the model's variables, with the `given` priors or else the defaults."""

    given: Mapping[str, Any]
    hertz_per_ppm: float
    added_decay: float

    def scalar(self, name: str, default: Any, **options: Any) -> Any:
        if self.given.get(name) is not None:
            return declare(name, self.given[name])
        return declare(name, default, **options)

    def shapes(self, phase: float, own_decay: float) -> list[Any]:
        """The parameters of `TemplateColumns` up to β. The circle is cut opposite `phase`."""
        ppm, added = self.hertz_per_ppm, self.added_decay
        shift = self.scalar("shift", pm.Normal.dist(0, _SHIFT * ppm))
        gaussian = self.scalar(
            "gaussian",
            pm.HalfNormal.dist(np.pi * _GAUSSIAN_WIDTH * ppm / (2 * np.sqrt(np.log(2)))),
            **_NEAR_ZERO,
        )
        # The data's lines may be narrower than those of the basis set.
        widths = TruncatedNormal.dist(added, np.pi * _WIDTH * ppm, lower=added - own_decay)
        decay = self.scalar("decay", widths)
        return [
            self.scalar("phase", pm.Uniform.dist(phase - np.pi, phase + np.pi)),
            self.scalar("delay", pm.Normal.dist(0, _TWIST / (2 * np.pi * ppm))),
            gaussian,
            shift + self._departures("shift", _SHIFT_DEPARTURE, ppm),
            decay - added + self._departures("decay", _WIDTH_DEPARTURE, np.pi * ppm),
        ]

    def betas(self, names: Sequence[str]) -> Any:
        """One for each kind of template, except where a metabolite has its own."""
        own = self.given.get("beta") if isinstance(self.given.get("beta"), Mapping) else None
        check_names(own or {}, names)
        labels = [f"beta_{name}" if name in (own or {}) else _beta_name(name) for name in names]
        priors = {**self.given, "beta": None} if own is not None else dict(self.given)
        priors |= {f"beta_{name}": prior for name, prior in (own or {}).items()}
        distinct = list(dict.fromkeys(labels))
        variables = []
        for label in distinct:
            default = default_beta() if label == "beta" else _beta_of_optional_part()
            variables.append(
                declare(label, default if priors.get(label) is None else priors[label])
            )
        members = np.equal.outer(distinct, labels).astype(float)
        return pt.add(*(x * member for x, member in zip(variables, members, strict=True)), 0)

    def _departures(self, name: str, spreads: Mapping[str, float], scale: float) -> Any:
        coords, variables = pm.modelcontext(None).coords, []
        for dim, prefix in (("metabolite", ""), ("broad_line", "broad_")):
            if dim in coords:
                label = f"{prefix}{name}_departure"
                if isinstance(prior := self.given.get(label), Mapping):
                    check_names(prior, coords[dim])
                sd = scale * np.array([spreads[background.kind_of(x)] for x in coords[dim]])
                variable = declare_per_line(label, prior, partial(_centred, sd), dim=dim)
                variables.append(variable + np.zeros(len(sd)))
        return pt.concatenate(variables)


def _centred(sd: NDArray, index: Any) -> Any:
    return pm.Normal.dist(0, sd[index])


def _beta_of_optional_part() -> Any:
    """A part that is not there must be free to vanish, or it takes signal from the metabolites."""
    return LogUniform.dist(BETA_RANGE[0], _ABSENT)


def _beta_name(template: str) -> str:
    return f"{background.kind_of(template)}_beta".removeprefix("metabolite_")


def _proton_region(fid: xr.DataArray) -> Window:
    try:
        return to_hertz(_PROTON_REGION, fid, "ppm")
    except ValueError as error:
        raise ValueError(f"{error}: check the FID's carrier_ppm, or give a region") from None


def _moved_region(alignment: Alignment, fid: xr.DataArray) -> Window | None:
    """In ppm, so that data far off lose no peak. Coarse steps let models agree on it."""
    steps = alignment.best.shift / fid.attrs["mhz"] / _REGION_STEP
    steps = round(steps) if abs(steps) > 0.9 else 0
    low, high = (edge + steps * _REGION_STEP for edge in _PROTON_REGION)
    lowest, highest = to_ppm(np.array(sweep(fid)), fid)
    is_sure = steps and alignment.best.gain > DETECTED
    return (low, high) if is_sure and lowest < low and high < highest else None


def _offset_beta(measurement: Measurement) -> float:
    """That of an error as large as the largest sample."""
    fid, observation = measurement.values, measurement.whitening.observation
    sigma = noise_level(np.fft.fft(fid, norm="ortho"))
    size = np.abs(fid).max() * np.sqrt(observation.size / len(fid))
    return float(np.clip(sigma / size, 1e-6, 1))


def _start(
    alignment: Alignment, names: Sequence[str], measurement: Measurement
) -> dict[str, float]:
    """Where a sampler should look first. It has no bearing on the density."""
    best, labels = alignment.best, np.array([_beta_name(name) for name in names])
    added_decay = measurement.whitening.noise.added_decay
    start = {"shift": best.shift, "phase": best.phase, "decay": 0.7 * best.decay + added_decay}
    start |= {"gaussian": 0.3 * best.decay, "stiffness": _FIRST_STIFFNESS}
    start["baseline_beta"] = measurement.baseline[1].min()
    for label in dict.fromkeys(labels.tolist()):
        start[label] = float(np.mean(best.strengths[labels == label] ** 2) + 9) ** -0.5
    return start


def _doubts(alignment: Alignment, fid: xr.DataArray) -> list[str]:
    best, rival = alignment.best, alignment.rival
    if best.gain < DETECTED:
        return [
            "No metabolite stands out of the noise at any shift, so the amplitudes are upper "
            f"limits at best. Check the carrier (it is at {fid.attrs.get('carrier_ppm', 0):.3g} "
            "ppm), the dwell and the region."
        ]
    if rival.gain > best.gain - _CLOSE:
        first, second = (x.shift / fid.attrs["mhz"] for x in (best, rival))
        return [
            f"The basis set matches about as well when shifted by {second:+.2f} ppm as by "
            f"{first:+.2f} ppm, so peaks may be misassigned. Declare a narrower prior for shift."
        ]
    return []
