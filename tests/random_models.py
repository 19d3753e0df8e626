"""From a seed's choices to a small FID, and a model of it or options for `find_resonances`."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import ifelse
from random_choices import (
    OVERLAPPING,
    SEARCHES,
    WITH_SOLVENT,
    WITHOUT,
    is_slow,
    plain,
    random_choices,
)

import nmrmodels as nm

DWELL = 1e-3
REGION = (20.0, 400.0)  # 12 bins of the shortest FID
SOLVENT = (330.0, 360.0)


@dataclass
class Case:
    seed: int
    choices: dict

    def __str__(self):
        unusual = [
            topic if choice is True else f"{topic}: {choice}"
            for topic, choice in self.choices.items()
            if topic in ("kind", "lines") or choice != plain(topic)
        ]
        return f"seed {self.seed} ({'; '.join(unusual)})"

    @property
    def is_search(self):
        return self.choices["kind"] in SEARCHES

    @property
    def has_interchangeable_lines(self):
        """Whether results may relabel the lines, so that only their order by frequency counts."""
        choices = self.choices
        labelled = (
            (choices["kind"] == "windows" and not self._has_close_lines)
            or choices["kind"] == "overlapping windows, different decays"
            or choices["frequency"] == "ordered"
            or choices["potential"] == "away from a line"
            or choices["width"] == "by line"
        )
        return not labelled

    @property
    def _has_close_lines(self):
        return self.choices["kind"] in OVERLAPPING or self.choices["potential"].startswith("apart")

    def fid(self, trace=0):
        """Lines weak enough to leave their number in doubt, in the noise that the model expects."""
        choices, rng = self.choices, self._rng(1 + trace)
        n_points = 32 if is_slow(choices) else rng.choice([32, 48, 64])
        time = DWELL * np.arange(n_points)
        if choices["uneven"]:
            time[1:] += DWELL * rng.uniform(-0.3, 0.3, n_points - 1)
        frequency = self._frequencies()
        amplitude = rng.uniform(1.0, 2.0, len(frequency))
        amplitude *= 3 if choices["potential"] == "tempered" else 1
        amplitude *= rng.choice([0.5, 1]) if self.is_search and not self._has_close_lines else 1
        # Brute force would not chance upon two sharp lines at once in the whole sweep width.
        anywhere = choices["frequency"] == "default" and "windows" not in choices["kind"]
        amplitude *= (
            0.7 if anywhere and len(frequency) > 1 and choices["potential"] == "none" else 1
        )
        amplitude *= 1.4 if choices["real"] else 1
        rho = 0.4 if choices["correlated_noise"] else 0.0
        noise = nm.simulate(time=time, rho=rho, random_seed=rng).values.copy()
        if "autoregressive" in choices["noise"]:
            for index in range(1, n_points):
                noise[index] += 0.3 * noise[index - 1]
        fid = nm.simulate(frequency, 30, amplitude, 0.6, sigma=0, time=time) + noise
        if choices["kind"] in WITH_SOLVENT:
            fid += 3 * (1 + 10j * time) * np.exp((2j * np.pi * np.mean(SOLVENT) - 15) * time)
        if choices["offset"]:
            fid += 0.3 - 0.2j
        values = fid.values * (np.exp(-np.pi * 4 * time) if "broadened" in choices["noise"] else 1)
        fid = nm.as_fid(values, time=time)
        return fid.real if choices["real"] else fid

    def search_options(self):
        """The keywords of `find_resonances`."""
        solvent = {"solvent": SOLVENT} if self.choices["kind"] in WITH_SOLVENT else {}
        return {"max_lines": self.choices["lines"], **solvent, **self._options()}

    def model(self, count=None):
        """The case's model; for a search, the one with `count` lines."""
        kind, potential = self.choices["kind"], self.choices["potential"]
        if self.is_search:
            if kind in WITH_SOLVENT:
                return nm.solvent_model(self.fid(), count, solvent=SOLVENT, **self._options())
            return nm.lines_model(self.fid(), count, **self._options())

        if kind == "two marginals":
            model = self._two_marginals()
        elif kind == "solvent":
            order = int(self._rng(3).integers(1, 4))
            model = nm.solvent_model(
                self.fid(), self._lines(), SOLVENT, max_order=order, **self._options()
            )
        else:
            model = nm.lines_model(self.fid(), self._lines(), **self._options())
        with model:
            if potential == "tempered":
                pm.Potential("tempered", -0.9 * model["fid"])
            else:
                self._add_potential(model["frequency"])
        return model

    def _rng(self, stream):
        return np.random.default_rng([self.seed, stream])

    def _frequencies(self):
        """The true lines. Where closeness is the point, they are closer than Potentials allow."""
        choices, rng, close = self.choices, self._rng(4), self._has_close_lines
        count = rng.integers(1, 3) if self.is_search and not close else min(choices["lines"], 2)
        gap = rng.uniform(10, 18) if close else rng.uniform(70, 100)
        return rng.uniform(110, 140) + gap * np.arange(count)

    def _lines(self):
        kind, frequency = self.choices["kind"], self._frequencies()
        if kind in OVERLAPPING:
            low, high = frequency
            return {"a": (low - 30, high + 10), "b": (low - 10, high + 40)}
        if kind == "windows":
            return [(centre - 30, centre + 30) for centre in frequency]
        return self.choices["lines"]

    def _options(self):
        choices = self.choices
        options = {name: choices[name] for name in ("phase", "lineshape", "offset")}
        options |= {"correlated_noise": choices["correlated_noise"], "priors": self._priors()}
        options |= {
            name: choices[name] for name in ("shape_error", "amplitudes") if name not in WITHOUT
        }
        return options | self._noise_options()

    def _noise_options(self):
        """The keywords that `marginal` has in common with the models."""
        choices, options = self.choices, {}
        if choices["region"]:
            options["region"] = REGION
        if choices["noise_sample"]:
            rho = 0.4 if choices["correlated_noise"] else 0.0
            noise = nm.simulate(n_points=16, rho=rho, random_seed=self._rng(5))
            options["noise_sample"] = noise.values
        # White noise is the default everywhere but in a search.
        if "noise" not in WITHOUT and (self.is_search or choices["noise"] != "white"):
            colour = {"line_broadening": 4.0} if "broadened" in choices["noise"] else {}
            colour |= {"autoregression": [0.3]} if "autoregressive" in choices["noise"] else {}
            options["noise"] = nm.Noise(**colour)
        return options

    def _priors(self):
        choices = self.choices
        width = "gaussian" if choices["lineshape"] == "gaussian" else "decay"
        priors = {
            "frequency": self._frequency_prior(),
            width: self._width_prior(),
            "beta": _scalar_prior("beta", choices["beta"]),
            "sigma": _scalar_prior("sigma", choices["sigma"]),
        }
        if choices["lineshape"] == "voigt":
            priors["gaussian"] = pm.HalfNormal.dist(20)
        if choices["phase"] != "independent":
            priors["phase"] = _scalar_prior("phase", choices["phase prior"])
            priors["delay"] = _scalar_prior("delay", choices["delay"])
        return {name: prior for name, prior in priors.items() if prior is not None}

    def _frequency_prior(self):
        choice = self.choices["frequency"]
        if self.is_search and self.choices["potential"] != "none":

            def with_potential(name, dims):
                frequency = self._frequency_variable(name, dims)
                self._add_potential(frequency)
                return frequency

            return with_potential
        if choice in ("mixture", "ordered"):
            return self._frequency_variable
        return {"uniform": pm.Uniform.dist(60, 300), "normal": pm.Normal.dist(160, 50)}.get(choice)

    def _frequency_variable(self, name, dims):
        choice = self.choices["frequency"]
        if choice == "mixture":
            return pm.NormalMixture(name, [0.6, 0.4], [120, 220], [20, 40], dims=dims)
        if choice == "ordered":
            start = np.linspace(120, 200, len(pm.modelcontext(None).coords["line"]))
            ordered = pm.distributions.transforms.ordered
            return pm.Normal(name, 160, 50, dims=dims, transform=ordered, initval=start)
        if choice == "normal":
            return pm.Normal(name, 160, 50, dims=dims)
        if choice == "uniform":
            return pm.Uniform(name, 60, 300, dims=dims)
        band = (0 if self.choices["real"] else -0.5 / DWELL, 0.5 / DWELL)
        return pm.Uniform(name, *(REGION if self.choices["region"] else band), dims=dims)

    def _width_prior(self):
        if self.choices["kind"] == "overlapping windows, different decays":
            pairs = [(30.0, 33.0), (pm.LogNormal.dist(3.2, 0.3), pm.LogNormal.dist(3.7, 0.3))]
            return dict(zip("ab", pairs[self.seed % 2], strict=True))
        return {
            "default": None,
            "fixed": 30.0,
            "log-normal": pm.LogNormal.dist(np.log(30), 0.5),
            "gamma": pm.Gamma.dist(mu=30, sigma=12),
            "half-normal": pm.HalfNormal.dist(40),
            "by line": [pm.Gamma.dist(mu=40, sigma=15), 25.0][: self.choices["lines"]],
            "hierarchical": _hierarchical_width,
            "mixture": _mixture_width,
            "ifelse in the prior": _width_with_ifelse_prior,
            "ifelse in the parameter": _width_from_ifelse,
        }[self.choices["width"]]

    def _add_potential(self, frequency):
        """The hard ones exclude much of the posterior but so little prior that probes miss them."""
        gaps = pt.abs(frequency[:, None] - frequency[None, :])
        count = pt.ones_like(frequency).sum()  # the gaps on the diagonal
        match self.choices["potential"]:
            case "away from a line":
                near = pt.abs(frequency[0] - self._frequencies()[0]) < 12
                pm.Potential("away", pt.switch(near, -np.inf, 0.0))
            case "apart, hard":
                pm.Potential("apart", pt.switch((gaps < 22).sum() > count, -np.inf, 0.0))
            case "apart, soft":
                pm.Potential("apart", -1.5 * (pt.exp(-((gaps / 20) ** 2)).sum() - count))
            case "belief":  # not normalised, so it moves the evidence as well as the lines
                pm.Potential("belief", -0.5 * (((frequency - 100) / 40) ** 2).sum())

    def _two_marginals(self):
        """Two FIDs of the same lines; the second has drifted, and is broader."""
        choices = self.choices
        with pm.Model(coords={"line": range(choices["lines"])}) as model:
            frequency = self._frequency_variable("frequency", ("line",))
            rate = pm.LogNormal("rate", np.log(30), 0.5)
            drift = pm.Normal("drift", 0, 3)
            beta = pm.LogNormal("scale", np.log(0.2), 0.5) if choices["beta"] != "fixed" else 0.2
            options = self._noise_options()
            if choices["sigma"] != "integrated":
                fixed = choices["sigma"] == "fixed"
                options["sigma"] = 1.0 if fixed else pm.LogNormal("noise_level", 0, 0.3)
            if choices["correlated_noise"]:
                options["rho"] = pm.Uniform("rho", -1, 1)
            first = nm.Lines(frequency, rate, beta=beta)
            second = nm.Lines(frequency + drift, 1.5 * rate, phase=0.6, beta=beta)
            if choices["offset"]:
                second += nm.Offset(beta=0.3)
            nm.marginal("fid", first, self.fid(0), **options)
            nm.marginal("second_fid", second, self.fid(1), **options)
        return model


def random_case(seed):
    return Case(seed, random_choices(seed))


def _scalar_prior(name, choice):
    return {
        ("beta", "fixed"): 0.2,
        ("beta", "log-normal"): pm.LogNormal.dist(np.log(0.2), 0.7),
        ("sigma", "fixed"): 1.0,
        ("sigma", "sampled"): pm.Gamma.dist(mu=1, sigma=0.3),
        ("phase", "fixed"): 0.6,
        ("phase", "von Mises"): pm.VonMises.dist(1.2, 1.5),
        ("phase", "window"): pm.Uniform.dist(-0.5, 3.5),  # some phases have their twin in it
        ("delay", "fixed"): 0.0,
        ("delay", "narrow"): pm.Normal.dist(0, 0.3 * DWELL),
    }.get((name, choice))


def _hierarchical_width(name, dims):
    return pm.LogNormal(name, pm.Normal("typical", 3.4, 0.5), 0.3, dims=dims)


def _mixture_width(name, dims):
    parts = [pm.LogNormal.dist(np.log(15), 0.3), pm.LogNormal.dist(np.log(70), 0.3)]
    return pm.Mixture(name, [0.5, 0.5], parts, dims=dims)


def _width_with_ifelse_prior(name, dims):
    centre = ifelse(pm.Bernoulli("broad", 0.4), np.log(60), np.log(20))
    return pm.LogNormal(name, centre, 0.4, dims=dims)


def _width_from_ifelse(name, dims):
    narrow = pm.LogNormal("narrow", np.log(20), 0.4, dims=dims)
    return ifelse(pm.Normal("lever") > 0.3, 3 * narrow, narrow)
