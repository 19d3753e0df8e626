"""Reading basis sets, and bringing them to the data's times."""

import shutil

import h5py
import in_vivo
import numpy as np
import pytest
import scipy.io
from examples import SHARED, needs_shared

import nmrmodels as nm
from nmrmodels.models.metabolites import basis, singlets

EXPECTED = in_vivo.basis_set()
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


def write_raw(folder, basis, header="$SEQPAR hzpppm= 123.2\n dwellTime= 5e-4\n $END\n"):
    folder.mkdir()
    for index, (name, fid) in enumerate(zip(basis["metabolite"].values, basis.values, strict=True)):
        is_bruker = index % 2
        namelist = f" $NMID FMTDAT='(2E15.6)'\n BRUKER={'FT'[is_bruker]} TRAMP=4 VOLUME=2 $END\n"
        rows = [f"{x.real:15.6E}{x.imag:15.6E}\n" for x in (fid if is_bruker else fid.conj()) / 2]
        (folder / f"{name}.RAW").write_text(header + namelist + "".join(rows))
    return folder


def test_a_folder_of_raw_files(tmp_path):
    assert_same(nm.read_basis_set(write_raw(tmp_path / "a", EXPECTED)), EXPECTED)
    bare = write_raw(tmp_path / "b", EXPECTED, header="")
    with pytest.raises(ValueError, match="give dwell"):
        nm.read_basis_set(bare)
    assert_same(nm.read_basis_set(bare, dwell=5e-4, mhz=123.2), EXPECTED)
    in_vivo.write_lcmodel(bare / "made.BASIS", EXPECTED)
    assert nm.read_basis_set(bare).format == "lcmodel"


def test_notes_among_the_files_are_not_metabolites(tmp_path):
    folder = in_vivo.write_jmrui(tmp_path / "set", EXPECTED)
    (folder / "jmrui-text_output_summary.txt").write_text("Shifts\n1 2.008\n2 3.027\n3 3.913\n")
    assert_same(found := nm.read_basis_set(folder), EXPECTED)
    assert found.carrier_ppm == 4.7  # where Vespa, which writes that summary, puts water
    (folder / "about.txt").write_text("These were made with ideal pulses.")
    with pytest.warns(UserWarning, match="about.txt holds no FID"):
        assert nm.read_basis_set(folder).shape == EXPECTED.shape
    (folder / "Cr.txt").write_text((folder / "Cr.txt").read_text()[30:])
    with pytest.raises(ValueError, match=r"Cr\.txt: it is not of its neighbours' format"):
        nm.read_basis_set(folder)


def test_one_jmrui_file_of_named_signals(tmp_path):
    text = "jMRUI Data Textfile\nPointsInDataset: 512\nDatasetsInFile: 6\nSamplingInterval: 0.5\n"
    text += "TransmitterFrequency: 1.232E8\nSignalNames: NAA;NAAG;Cr.mrui;GPC;Glu;Lac;\n"
    for number, fid in enumerate(EXPECTED.values, 1):
        text += f"Signal {number} out of 6 in file\n"
        text += "".join(f"{x.real:.7f}\t{x.imag:.7f}\n" for x in fid)
    (tmp_path / "set.txt").write_text(text)
    assert_same(nm.read_basis_set(tmp_path / "set.txt"), EXPECTED)
    (tmp_path / "set.txt").write_text(text.replace("Lac;", ""))
    with pytest.raises(ValueError, match="6 signals, and SignalNames has 5"):
        nm.read_basis_set(tmp_path / "set.txt")


def test_the_nucleus_in_fsls_files_sets_the_carrier(tmp_path):
    folder = in_vivo.write_fsl(tmp_path / "set", EXPECTED)
    for file in folder.iterdir():
        file.write_text(
            file.read_text().replace('"basis_re"', '"basis_nucleus": "31P", "basis_re"')
        )
    found = nm.read_basis_set(folder)
    assert (found.nucleus, found.carrier_ppm) == ("31P", 0)


def test_lcmodels_values_carry_over_and_ppmsep_is_not_the_carrier(tmp_path):
    path = in_vivo.write_lcmodel(tmp_path / "a.BASIS", EXPECTED, shift=7, scale=100)
    first, marker, rest = path.read_text().partition("METABO = 'NAAG")
    rest = rest.replace(" CONC = 100,\n", "").replace("ISHIFT = 7", "ISHIFT = ,")
    path.write_text((first + marker + rest).replace("FILRAW", "PPMSEP = 4.3 FILRAW"))
    assert_same(found := nm.read_basis_set(path), EXPECTED)
    assert found.carrier_ppm == nm.read_basis_set(path, nucleus="31P").carrier_ppm == 4.65
    path.write_text(path.read_text().replace("BADELT = ", "BADELT = -"))
    with pytest.raises(ValueError, match="encrypted"):
        nm.read_basis_set(path, dwell=5e-4)


def write_classic_mat(path, fids, names, numbers):
    structure = {"fids": fids, "name": np.array(names, object)} | numbers
    scipy.io.savemat(path, {"BASIS": structure}, do_compression=True)


def write_hdf5_mat(path, fids, names, numbers):
    with h5py.File(path, "w", userblock_size=512) as file:
        parts = np.ascontiguousarray(fids.T).view([("real", float), ("imag", float)])
        file["BASIS/fids"] = parts
        for name in names:
            file[f"#refs#/{name}"] = np.array([[ord(x)] for x in name], "u2")
        cells = [[file[f"#refs#/{name}"].ref] for name in names]
        file.create_dataset("BASIS/name", data=cells, dtype=h5py.ref_dtype)
        for key, number in numbers.items():
            file[f"BASIS/{key}"] = [[number]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("write", [write_classic_mat, write_hdf5_mat])
def test_ospreys_mat_files(write, tmp_path):
    path, names = tmp_path / "BASIS.mat", list(in_vivo.LINES)
    fids = in_vivo.templates(EXPECTED["time"].values, carrier_ppm=3.0).T
    numbers = {"spectralwidth": 2000, "Bo": 123.2 / 42.577, "centerFreq": 3}
    write(path, fids, names, numbers)
    assert_same(found := nm.read_basis_set(path), EXPECTED.copy(data=fids.T))
    assert (found.mhz, found.carrier_ppm) == (pytest.approx(123.2, 1e-4), 3)
    write(path, np.stack([fids, 2 * fids], axis=-1), names, numbers)
    assert_same(nm.read_basis_set(path).isel(subspectrum=1), 2 * found)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="truncated or damaged"):
        nm.read_basis_set(path)
