"""Reading basis sets, and bringing them to the data's times."""

import shutil

import in_vivo
import numpy as np
import pytest
from examples import SHARED, needs_shared

import nmrmodels as nm
from nmrmodels.models.metabolites import basis, singlets

WRITERS = [in_vivo.write_lcmodel, in_vivo.write_jmrui, in_vivo.write_fsl]


def assert_same(found, expected):
    found = found.sel(metabolite=expected["metabolite"])
    np.testing.assert_allclose(found["time"], expected["time"])
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("write", WRITERS)
def test_each_format_gives_the_same_fids(write, tmp_path):
    path = write(tmp_path / "basis", expected := in_vivo.basis_set())
    assert_same(found := nm.read_basis_set(path), expected)
    assert (found.mhz, found.carrier_ppm, found.nucleus) == (pytest.approx(123.2), 4.65, "1H")
    flipped = nm.read_basis_set(path, conjugate=write is in_vivo.write_jmrui, nucleus="P31")
    assert_same(flipped, expected.conj())
    assert (flipped.carrier_ppm, flipped.nucleus) == (0, "31P")


def test_an_archive_and_lcmodels_shift_and_scale(tmp_path):
    expected = in_vivo.basis_set()
    in_vivo.write_lcmodel(tmp_path / "a.BASIS", expected, shift=7, scale=50)
    assert_same(nm.read_basis_set(tmp_path / "a.BASIS"), expected)
    in_vivo.write_fsl(tmp_path / "set", expected)
    archive = shutil.make_archive(tmp_path / "set", "zip", tmp_path, "set")
    assert_same(nm.read_basis_set(archive), expected)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("kept", [0.0, 0.6])
def test_a_damaged_file_is_refused_and_not_skipped(write, kept, tmp_path):
    path = write(tmp_path / "basis", in_vivo.basis_set())
    file = next(path.glob("Glu.*")) if path.is_dir() else path
    file.write_text(file.read_text()[: int(kept * file.stat().st_size)])
    with pytest.raises(ValueError, match=r"Glu|GPC|expected an LCModel"):
        nm.read_basis_set(path)


def test_files_that_disagree_are_named(tmp_path):
    folder = in_vivo.write_fsl(tmp_path / "set", in_vivo.basis_set())
    file = folder / "Lac.json"
    file.write_text(file.read_text().replace("123.2}", "297}").replace(": 123.2,", ": 297,"))
    with pytest.raises(ValueError, match=r"frequency of Lac is 297, and that of Cr 123\.2"):
        nm.read_basis_set(folder)
    with pytest.raises(FileNotFoundError):
        nm.read_basis_set(tmp_path / "absent")


@pytest.mark.parametrize("dwell", [2.5e-4, 5e-4, 8.33e-4])
def test_resampling_matches_the_closed_form_even_with_a_halved_first_point(dwell):
    halved = in_vivo.basis_set()
    halved[:, 0] /= 2
    fid = nm.as_fid(np.full(280, 1 + 1j), dwell, dead_time=1e-4, mhz=123.2, carrier_ppm=3.0)
    time = fid["time"].values
    found = basis.resampled(basis.on_carrier(halved, fid), halved["time"].values, time, -50.0)
    np.testing.assert_allclose(found, in_vivo.templates(time, carrier_ppm=3.0), atol=2e-3)


def test_a_reference_singlet_is_taken_out_and_protons_are_counted():
    plain, marked = in_vivo.basis_set(), in_vivo.basis_set(reference=0.2)
    time, names = plain["time"].values, list(in_vivo.LINES)
    cleaned, had_one = singlets.without_reference(marked.values, time, plain)
    assert had_one and not singlets.without_reference(plain.values, time, plain)[1]
    np.testing.assert_allclose(cleaned, plain, atol=2e-3)
    assert singlets.proton_signal(7 * plain.values, names, time, plain) == pytest.approx(7, 1e-3)


@needs_shared
def test_other_peoples_basis_sets():
    folder = SHARED / "data"
    lcmodel = nm.read_basis_set(folder / "ismrm-2016/press3T_30ms.BASIS")
    assert_same(nm.read_basis_set(folder / "ismrm-2016/basis-jmrui")[:, :64], lcmodel[:, :64])
    assert lcmodel.shape == (21, 2048)
    for path in ("fsl-json-basis", "lcmodel-test/3t.basis"):
        naa = nm.read_basis_set(folder / path).sel(metabolite="NAA")
        hertz = np.fft.fftfreq(naa.size, float(naa["time"][1]))[np.abs(np.fft.fft(naa)).argmax()]
        assert naa.carrier_ppm + hertz / naa.mhz == pytest.approx(2.008, abs=0.01)
