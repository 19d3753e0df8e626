"""`help` explains every public name, and its example runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytensor
import pytest

import nmrmodels as nm

each_name = pytest.mark.parametrize("name", nm.__all__)


def sections(thing):
    _, *parts = re.split(r"^(\w+)\n-{4,}\n", inspect.getdoc(thing), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", [name for name in nm.__all__ if name != "FitWarning"])
def test_every_parameter_is_named_typed_and_explained(name):
    thing = getattr(nm, name)
    parameters, found = inspect.signature(thing).parameters, sections(thing)
    headings = re.findall(r"^\S[^:\n]*", found.get("Parameters") or found["Attributes"], re.M)
    assert set(re.findall(r"\w+", " ".join(headings))) == set(parameters)
    assert "Returns" in found or inspect.isclass(thing)
    for parameter in parameters.values():
        assert parameter.annotation is not parameter.empty
        # fit_series also takes whatever a function of the user's does.
        assert parameter.kind is not parameter.VAR_KEYWORD or name == "fit_series"


@each_name
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        sections(getattr(nm, name))["Examples"], {}, name, None, None
    )
    with pytensor.config.change_flags(mode="FAST_COMPILE"):  # compiling for NUTS takes a minute
        outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert outcome.attempted and not outcome.failed


def test_fit_series_shows_the_keywords_that_it_passes_on():
    shown = set(inspect.signature(nm.fit_series).parameters)
    for function in (nm.read, nm.find_resonances, nm.solvent_model):
        assert set(list(inspect.signature(function).parameters)[1:]) <= shown
