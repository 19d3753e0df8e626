"""Philips and Siemens files, through spec2nii."""

import zipfile
from importlib.util import find_spec

import numpy as np
import pytest
from synthetic_files import DWELL, MHZ, interleaved, series, signal

from nmrmodels.io import read, scanners
from nmrmodels.io.voxels import Grid

needs_spec2nii = pytest.mark.skipif(not find_spec("spec2nii"), reason="spec2nii is absent")


def write_rda(folder, values, **changes):
    header = dict.fromkeys(["ModelName", "DeviceSerialNumber", "SoftwareVersion[0]"], "x")
    header |= {"InstitutionName": "Universität", "TransmitCoil": "Body", "Nucleus": "1H"}
    header |= dict.fromkeys(["TE", "TR", "TI", "TM", "FlipAngle", "SliceThickness"], 20)
    header |= {"PixelSpacingRow": 20, "PixelSpacingCol": 20, "VectorSize": values.shape[-1]}
    header |= {"DwellTime": DWELL * 1e6, "MRFrequency": MHZ}
    for axis, size in enumerate((len(np.atleast_2d(values)), 1, 1)):
        header |= {f"CSIMatrixSize[{axis}]": size, f"PositionVector[{axis}]": 0}
        header |= {f"RowVector[{axis}]": int(axis == 0), f"ColumnVector[{axis}]": int(axis == 1)}
    lines = [f"{name}: {value}" for name, value in (header | changes).items()]
    text = "\r\n".join([">>> Begin of header <<<", *lines, ">>> End of header <<<", ""])
    (folder / "a.rda").write_bytes(text.encode("cp1252") + values.conj().tobytes())
    return folder / "a.rda"


def write_philips(folder, values, **changes):
    header = {"samples": values.shape[-1], "rows": len(np.atleast_2d(values)), "nucleus": "1H"}
    header |= {"sample_frequency": 1 / DWELL, "synthesizer_frequency": MHZ * 1e6}
    header |= {"echo_time": 30, "repetition_time": 2000, "spectrum_inversion_time": 0}
    header |= {"offset_frequency": 0, "scan_id": "PRESS", "volume_selection_enable": '"no"'}
    header |= {"patient_position": '"head_first"', "patient_orientation": '"supine"'}
    lines = [f"{name} : {value}\n" for name, value in (header | changes).items()]
    (folder / "a.spar").write_text("\n".join(["! a comment: here", *lines]))
    # A VAX float is four times the IEEE one with the same bits, and has its halves exchanged.
    halves = interleaved(4 * values, "<f4").view("<u2").reshape(-1, 2)
    (folder / "a.SDAT").write_bytes(halves[:, ::-1].tobytes())
    return folder / "a.SDAT"


@needs_spec2nii
def test_an_rda_image_knows_its_position(tmp_path):
    place = {"PositionVector[0]": -20, "PositionVector[1]": 30, "PositionVector[2]": 5}
    sizes = {"PixelSpacingRow": 10, "PixelSpacingCol": 10, "SliceThickness": 15}
    grid = Grid.of(read(write_rda(tmp_path, series(2), **place, **sizes)))
    assert grid.shape == (2, 1, 1)
    np.testing.assert_allclose(grid.affine[:12], [-10, 0, 0, 15, 0, -10, 0, -35, 0, 0, 15, 5])


@needs_spec2nii
@pytest.mark.parametrize("values", [signal(), series(3)], ids=["one", "three"])
@pytest.mark.parametrize(
    ("name", "write"), [("siemens-rda", write_rda), ("philips", write_philips)]
)
def test_samples_times_and_referencing(tmp_path, name, write, values):
    write(tmp_path, values)
    originals = sorted(tmp_path.iterdir())
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for file in originals:
            archive.write(file, file.name)
    for path in (tmp_path, tmp_path / "a.zip", *originals):
        fid = read(path)
        np.testing.assert_array_equal(fid, values)
        np.testing.assert_allclose(fid.time, DWELL * np.arange(100))
        assert (fid.attrs["format"], fid.mhz, fid.carrier_ppm) == (name, MHZ, 4.65)


@needs_spec2nii
@pytest.mark.parametrize(
    ("write", "name"), [(write_rda, "DwellTime"), (write_philips, "sample_frequency")]
)
def test_a_damaged_header_or_a_cut_file_is_named(tmp_path, write, name):
    path = write(tmp_path, signal(), **{name: "?"})
    with pytest.raises(ValueError, match=f"{name}.*give dwell"):
        read(path)
    np.testing.assert_array_equal(read(path, dwell=DWELL), signal())
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(ValueError, match="truncated"):
        read(path, dwell=DWELL)


@pytest.mark.parametrize("write", [write_rda, write_philips])
def test_without_spec2nii_the_extra_is_named(tmp_path, monkeypatch, write):
    monkeypatch.setattr(scanners, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"nmrmodels\[mrs\].*spec2nii (rda|philips)"):
        read(write(tmp_path, signal()))
