"""What it takes to judge a fit and to repeat it: checks, data, settings, priors and versions."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from nmrmodels.fid import to_ppm
from nmrmodels.html_report.blocks import Block, Facts, Listing, Paragraph
from nmrmodels.html_report.columns import estimate
from nmrmodels.io.description import facts_of
from nmrmodels.results.comparison import compare
from nmrmodels.results.layout import is_decay, marginals_of, observed, regions_of, settings_of

_WINDOWS = ("region", "windows", "solvent")  # stored in Hz, whatever unit they were given in
_UNSHOWN = ("bins", "unit", "hertz_per_ppm", "sigma_is_improper")  # the others or the priors say it
_MOST_VALUES = 24  # of a list, such as a measured window
_CHECKS = {
    "r_hat": ("worst R-hat (near 1 is good)", ".3f"),
    "effective_draws": ("fewest effective draws", ".0f"),
    "residual_sigma": ("residual's standard deviation", ".4g"),
    "variance_ratio": ("its variance over the known noise's", ".3f"),
    "p_white": ("p-value of a white residual", ".2g"),
}


def fits_of(result: xr.DataTree) -> dict[str, xr.DataTree]:
    """The parts that have their own checks and priors, by title."""
    if "regions" in result.children:
        return {f"Region {index}": part for index, part in enumerate(regions_of(result))}
    return marginals_of(result) or {"": result}


def check_blocks(result: xr.DataTree) -> Iterator[Block]:
    for title, part in fits_of(result).items():
        tests = part["adequacy"].to_dataset()
        values = tests.attrs | {name: float(value) for name, value in tests.items()}
        facts = {
            label: format(values[name], style)
            for name, (label, style) in _CHECKS.items()
            if np.isfinite(values.get(name, np.nan))
        }
        yield Facts(facts | ({} if title else _evidence(result)), title)
    if "" not in fits_of(result) and (evidence := _evidence(result)):
        yield Facts(evidence, "Together")


def record_blocks(result: xr.DataTree, seed: int | None = None) -> Iterator[Block]:
    """A series has one `seed`, from which those of its traces follow."""
    seed = result.attrs["random_seed"] if seed is None else seed
    for name, part in (marginals_of(result) or {"": result}).items():
        of = f" of {name}" * bool(name)
        yield Facts(_data(part), f"Data{of}")
        yield Facts(_settings(part) | {"random_seed": str(seed)}, f"Settings{of}")
    yield _versions(result)
    priors = {title: part.attrs.get("priors") for title, part in fits_of(result).items()}
    if None in priors.values():
        yield Paragraph("The priors are unknown: this result was saved before results kept them.")
        return
    if len(set(priors.values())) == 1:
        priors = {"": priors.popitem()[1]}
    for title, text in priors.items():
        yield Listing(str(text), f"Priors of {title.lower()}" if title else "Priors")


def _evidence(result: xr.DataTree) -> dict[str, str]:
    stats = [part.children.get("sample_stats", ()) for part in regions_of(result)]
    if not all("log_marginal_likelihood" in group for group in stats):  # as from pm.sample
        return {}
    value, error = compare({"fit": result}).iloc[0][["log_evidence", "log_evidence_se"]]
    return {"log evidence": " ± ".join(estimate(value, error)) if error > 0 else f"{value:.1f}"}


def _data(result: xr.DataTree) -> dict[str, str]:
    data = observed(result)
    if not is_decay(result):
        return dict(facts_of(data))
    x, unit = data["x"].values, settings_of(result)["x_units"]
    return {
        "decays": str(data.size // len(x)),
        "points": f"{len(x)}, {'complex' if np.iscomplexobj(data) else 'real'}",
        "x": f"{x.min():.6g} to {x.max():.6g} {unit * (unit != '1')}",
    }


def _settings(result: xr.DataTree) -> dict[str, str]:
    settings, fid = settings_of(result), observed(result)
    texts = {
        name: _windows(value, fid) if name in _WINDOWS else _text(value)
        for name, value in settings.items()
        if name not in _UNSHOWN and value not in (None, "") and (name, value) != ("weight", 1)
    }
    if "noise_sample" in settings:
        count = settings["noise_sample"][0]
        texts["noise_sample"] = f"{count} points" if count else "none"
    if noise := settings.get("noise"):
        texts["noise"] = "\n".join(map(_noise, noise if isinstance(noise, list) else [noise]))
    return dict(sorted(texts.items(), key=lambda item: item[0] not in ("model", "method")))


def _noise(settings: dict[str, Any]) -> str:
    return (
        _text({name: x for name, x in settings.items() if x}) if any(settings.values()) else "white"
    )


def _windows(windows: Sequence[Any], fid: xr.DataArray) -> str:
    texts = []
    for low, high in np.reshape(np.array(windows, float), (-1, 2)):
        texts.append(f"{low:.6g} to {high:.6g} Hz")
        if "mhz" in fid.attrs:
            texts[-1] += f" ({to_ppm(low, fid):.5g} to {to_ppm(high, fid):.5g} ppm)"
    return "\n".join(texts) or "none"


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} = {_text(x)}" for name, x in value.items()) or "none"
    if isinstance(value, list):
        is_long = len(value) > _MOST_VALUES
        return f"{len(value)} values" if is_long else f"[{', '.join(map(_text, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _versions(result: xr.DataTree) -> Facts:
    libraries = json.loads(result.attrs.get("versions", '{"libraries": "not recorded"}'))
    own = {"nmrmodels": str(result.attrs["nmrmodels_version"])}
    return Facts(own | libraries, "Versions that made the fit")
