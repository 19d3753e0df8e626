"""LCModel's headers, in the forms that Fortran accepts."""

import numpy as np
import pytest
from synthetic_files import signal

from nmrmodels.io import read


def write(folder, header, values, spelling=lambda row: row):
    rows = "".join(spelling(f"{x.real:15.6E}{x.imag:15.6E}\n") for x in values)
    (folder / "a.RAW").write_text(f"{header}\n{rows}")
    return folder / "a.RAW"


@pytest.mark.parametrize(
    "header",
    [
        " $SEQPAR\n dwellTime= 0.0008\n seq= 'PRESS'\n hzpppm= 123.2\n $END\n"
        " $NMID\n FMTDAT='(2E15.6)'\n BRUKER=T\n $END",
        "&nmid id='a / b $END' bruker=.true. hzpppm=1.232D2 deltat=8d-4/",
        "$NMID ID='it''s HZPPPM=1', HZPPPM =\n 123.2, ! BRUKER=F, it's\n BRUKER=T,DELTAT=.0008 $",
        "$NMID ID='Bob's' HZPPPM=1*123.2 DELTAT=0.0008 BRUKER=T BRUKER=, PPMAPP(1)=0.,-.4 &END",
        'R&D, run 3\n$NMID ID="two\nlines" FILE=a/b.RAW HZPPPM=123.2 DELTAT=0.0008 BRUKER=t $end',
        "$NMID HZPPPM= 123,2 DELTAT= 8,0E-04, BRUKER=T $END",
    ],
)
def test_each_form_gives_the_same_values(tmp_path, header):
    fid = read(write(tmp_path, header, signal()))
    assert (fid.mhz, float(fid["time"][1])) == (123.2, 0.0008)
    np.testing.assert_array_equal(fid, signal())


def test_samples_with_decimal_commas_or_exponents_of_three_digits(tmp_path):
    header = "$NMID DELTAT=0.0008 $END"
    path = write(tmp_path, header, signal(), lambda row: row.replace(".", ","))
    np.testing.assert_array_equal(read(path), signal().conj())
    path = write(tmp_path, header, 1e-120 * signal(), lambda row: row.replace("E-1", "-1"))
    np.testing.assert_allclose(read(path), 1e-120 * signal().conj())


def test_a_header_without_an_end_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"\$NMID is truncated or damaged"):
        read(write(tmp_path, "$NMID DELTAT=0.0008", signal()))
