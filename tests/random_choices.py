"""From a seed to the options of a small model.

A case is one choice for each topic in `CHOICES`. The first seeds each take one of `THEMES`, which
fix enough choices to cover them all, and draw the rest at random. Later seeds draw every choice.

To narrow a failure down, EXACTNESS_WITHOUT takes topics, separated by commas. They get their
plain choice, their keywords are not passed, and the other choices of a seed stay as they are.
The topic "region_with" keeps regions from solvents, correlated noise and uneven times.
"""

import os

import numpy as np

WITHOUT = frozenset(filter(None, os.environ.get("EXACTNESS_WITHOUT", "").split(",")))

SEARCHES = ("find", "find beside a solvent")
WITH_SOLVENT = ("solvent", "find beside a solvent")
OVERLAPPING = ("overlapping windows", "overlapping windows, different decays")

# Each topic's choices and their odds. The first is the plain one, which suits every case.
CHOICES = {
    "kind": {
        "count": 4,
        "windows": 2,
        "overlapping windows": 1,
        "overlapping windows, different decays": 1,
        "solvent": 1,
        "two marginals": 1,
        "find": 4,
        "find beside a solvent": 1,
    },
    "lines": {2: 6, 1: 4, 3: 1},
    "potential": {
        "none": 5,
        "away from a line": 1,
        "apart, hard": 1,
        "apart, soft": 1,
        "belief": 1,
        "tempered": 1,
    },
    "frequency": {"default": 2, "uniform": 2, "normal": 2, "mixture": 1, "ordered": 1},
    "phase": {"common": 3, "independent": 2, "automatic": 1},
    "phase prior": {"default": 3, "fixed": 1, "von Mises": 1, "window": 1},
    "delay": {"fixed": 4, "narrow": 1, "default": 1},
    "lineshape": {"lorentzian": 4, "gaussian": 1, "voigt": 1},
    "width": {
        "default": 2,
        "fixed": 2,
        "log-normal": 1,
        "gamma": 1,
        "half-normal": 1,
        "by line": 1,
        "hierarchical": 1,
        "mixture": 1,
        "ifelse in the prior": 1,
        "ifelse in the parameter": 1,
    },
    "beta": {"fixed": 3, "log-normal": 1, "default": 1},
    "sigma": {"integrated": 3, "fixed": 1, "sampled": 1},
    "offset": {False: 5, True: 1},
    "real": {False: 6, True: 1},
    "uneven": {False: 5, True: 1},
    "correlated_noise": {False: 5, True: 1},
    "region": {False: 4, True: 1},
    "noise": {"white": 6, "broadened": 1, "autoregressive": 1, "broadened autoregressive": 0.5},
    "noise_sample": {False: 5, True: 1},
    "shape_error": {0: 4, 0.05: 1, "auto": 1},
    "amplitudes": {"signed": 3, "positive": 1},
}

THEMES = [
    {"kind": "count", "lines": 2, "potential": "away from a line", "frequency": "default"},
    {"kind": "find", "lines": 2, "potential": "apart, hard", "frequency": "default"},
    {"kind": "overlapping windows, different decays", "phase": "independent", "offset": True}
    | {"potential": "none"},
    {"kind": "count", "lines": 1, "potential": "tempered", "width": "gamma", "sigma": "sampled"}
    | {"frequency": "uniform"},
    {"kind": "count", "lines": 2, "frequency": "ordered", "lineshape": "gaussian"},
    {"kind": "two marginals", "lines": 1, "width": "log-normal", "noise_sample": True},
    {"kind": "find", "lines": 2, "potential": "apart, soft", "frequency": "normal", "real": True},
    {"kind": "windows", "lines": 2, "width": "by line", "phase": "automatic", "delay": "narrow"},
    {"kind": "solvent", "lines": 1, "region": True, "width": "half-normal", "beta": "log-normal"},
    {"kind": "count", "lines": 1, "width": "ifelse in the prior", "phase prior": "von Mises"}
    | {"amplitudes": "positive", "correlated_noise": True},
    {"kind": "find", "lines": 2, "width": "hierarchical", "potential": "belief", "sigma": "fixed"},
    {"kind": "overlapping windows", "phase prior": "window", "noise": "autoregressive"}
    | {"shape_error": 0.05, "potential": "none"},
    {"kind": "find beside a solvent", "lines": 2, "width": "fixed", "phase prior": "fixed"},
    {"kind": "count", "lines": 1, "width": "ifelse in the parameter", "frequency": "mixture"}
    | {"region": True, "uneven": True, "beta": "default"},
    {"kind": "find", "lines": 2, "shape_error": "auto", "noise": "broadened", "width": "fixed"},
    {"kind": "windows", "lines": 1, "region": True, "correlated_noise": True, "width": "fixed"},
    {"kind": "count", "lines": 1, "width": "mixture", "lineshape": "voigt", "delay": "default"}
    | {"noise": "broadened autoregressive"},
    {"kind": "find", "lines": 3, "phase": "independent", "width": "fixed", "beta": "fixed"},
]

# Every option adds a dimension or makes an evaluation slower; these bound a case's time.
EXTRAS_WITH_THEME = 3
EXTRAS_WITHOUT_THEME = 7
SLOW_SHARE = 0.3  # of the cases that happen to need the slow solver, those that are kept


def plain(topic):
    return next(iter(CHOICES[topic]))


def random_choices(seed):
    rng = np.random.default_rng(seed)
    if seed < len(THEMES):
        theme, most_extras = THEMES[seed], EXTRAS_WITH_THEME
        may_be_slow = is_slow(_plain_choices() | theme)
    else:
        theme = {topic: _draw(topic, rng) for topic in ("kind", "lines")}
        theme |= {} if _is_possible(_plain_choices() | theme) else {"lines": plain("lines")}
        most_extras, may_be_slow = EXTRAS_WITHOUT_THEME, rng.random() < SLOW_SHARE

    choices = _plain_choices() | theme
    extras = 0
    for topic in rng.permutation([t for t in CHOICES if t not in ("lines", *theme)]):
        trial = choices | {str(topic): _draw(topic, rng)}
        affordable = may_be_slow or not is_slow(trial)
        if trial != choices and affordable and _is_possible(trial):
            choices, extras = trial, extras + 1
        if extras == most_extras:
            break

    choices |= {topic: plain(topic) for topic in CHOICES if topic in WITHOUT}
    if "region_with" in WITHOUT and region_companions(choices):
        choices["region"] = False
    return choices


def region_companions(choices):
    companions = {name for name in ("correlated_noise", "uneven") if choices[name]}
    companions |= {"solvent"} if choices["kind"] in WITH_SOLVENT else set()
    return companions if choices["region"] else set()


def _plain_choices():
    return {topic: plain(topic) for topic in CHOICES}


def _draw(topic, rng):
    odds = np.array(list(CHOICES[topic].values()))
    return list(CHOICES[topic])[rng.choice(len(odds), p=odds / odds.sum())]


def is_slow(choices):
    in_region = choices["region"] and (choices["correlated_noise"] or choices["real"])
    return in_region or (choices["uneven"] and "autoregressive" in choices["noise"])


def _is_possible(choices):
    """Whether the choices make sense together, all take effect, and leave brute force a chance."""
    kind, lines, potential = choices["kind"], choices["lines"], choices["potential"]
    search = kind in SEARCHES

    def are_plain(*topics):
        return all(choices[topic] == plain(topic) for topic in topics)

    rules = [  # (when, it needs)
        (search, potential not in ("away from a line", "tempered") and lines > 1),
        (search, choices["width"] != "by line" and choices["frequency"] != "ordered"),
        (kind in OVERLAPPING, lines == 2 and are_plain("frequency")),
        (kind == "overlapping windows", choices["width"] != "by line"),
        (kind == "overlapping windows", potential != "away from a line"),
        (kind == "overlapping windows, different decays", are_plain("width")),
        (kind == "windows", choices["frequency"] not in ("mixture", "ordered")),
        (kind == "windows", potential != "away from a line"),
        (kind == "two marginals", choices["width"] in ("default", "log-normal")),
        (kind == "two marginals", are_plain("phase", "phase prior", "delay", "lineshape")),
        (kind == "two marginals", are_plain("shape_error", "amplitudes")),
        (potential.startswith("apart") or choices["frequency"] == "ordered", lines > 1),
        (choices["phase"] == "independent", are_plain("phase prior", "delay")),
        (choices["amplitudes"] == "positive", choices["phase"] == "common"),
        (choices["real"], are_plain("correlated_noise", "noise_sample")),
        (choices["noise_sample"], are_plain("noise")),
        # Two lines anywhere, with a free delay, make a comb of modes for every pair of places.
        (choices["delay"] == "default", lines == 1 or kind == "windows"),
        (lines == 3, kind in ("count", "find") and potential != "away from a line"),
        (lines == 3, choices["width"] != "by line" and are_plain("lineshape", "delay")),
        (is_slow(choices), lines == 1 and kind in ("count", "windows")),
        (is_slow(choices), are_plain("lineshape", "delay", "shape_error")),
    ]
    return all(needs for when, needs in rules if when)
