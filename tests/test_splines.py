"""The search's splines, against the model's own graphs."""

import numpy as np
import pymc as pm
import pytest

import nmrmodels as nm
from nmrmodels.inference.density.splines import Splines, use_splines
from nmrmodels.inference.density.target import Target


def target_with(**options):
    fid = nm.simulate([-50, 80], 10, [100, 50], n_points=128, random_seed=0)
    return Target.of(nm.lines_model(fid, 2, **options), any_count=True)


@pytest.mark.parametrize(
    "options", [{}, {"phase": "automatic", "shape_error": "auto", "lineshape": "voigt"}], ids=str
)
def test_splines_give_the_graphs_values_for_any_number_of_lines(options):
    target, rng = target_with(**options), np.random.default_rng(0)
    model, structure = target.model, target.structure
    splines = Splines(structure)
    for n_lines in (0, 1, 5):
        size = model.n_shared + n_lines * model.per_line
        points = structure.centre(size) + structure.spread(size) * rng.normal(0, 1.5, (50, size))
        for own, exact in zip(splines.parameters(points), model.parameters(points), strict=True):
            np.testing.assert_allclose(own, exact, 1e-6, 1e-6)

    points[0, -1] = 1e3
    use_splines(structure)
    assert structure.quick_parameters != model.parameters
    np.testing.assert_array_equal(
        structure.quick_parameters(points)[0], model.parameters(points)[0]
    )


def test_a_prior_with_kinks_keeps_its_graph():
    frequency = np.linspace(-200, 200, 41)
    prior = pm.Interpolated.dist(frequency, 1.0 + np.arange(41) % 2)
    structure = target_with(priors={"frequency": prior}).structure
    use_splines(structure)
    assert structure.quick_parameters == structure.model.parameters
