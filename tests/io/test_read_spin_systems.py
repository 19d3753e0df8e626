"""Spin systems as programs and people save them."""

from pathlib import Path

import pytest

import nmrmodels as nm

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.exists(), reason="../shared/data is absent")
PARA = nm.SpinSystem(
    {"A": 6.9, "A'": "A", "H-1": 7.25},
    {("A", "H-1"): 8.5, ("A'", "H-1"): ("A", "H-1"), ("A", "A'"): -2.5},
    counts={"H-1": 2},
    name="x",
)
TYPED = """[shifts]\nA = 6.9\n"A'" = "A"\nH-1 = 7.25\n[couplings]\nA-H-1 = 8.5
"A' H-1" = "A H-1"\nA."A'" = -2.5\n[counts]\nH-1 = 2\n"""
ETHANOL = """ethanol


  3  2  0  0  0  0  0  0  0  0999 V2000
    0.0000    0.0000    0.0000 C   0  0
    0.0000    0.0000    0.0000 C   0  0
    0.0000    0.0000    0.0000 O   0  0
  1  2  1  0
  2  3  1  0
M  END
>  <NMREDATA_ASSIGNMENT>
C1, 18.1, 1\\
<"Me,1">, 1.25, H1\\;a remark
a, 3.70, H2\\
b, 3.75, H2\\
OH, 777.777, H3\\

>  <NMREDATA_J>
<"Me,1">, a, 7.0\\
b, <"Me,1">, 7.1, nb=3\\
C1, a, 2.0\\
$$$$
"""
INPUT = """Title\n\nNSpins 3\nChemical shift indices\n1 1 2\nJ-coupling indices\n 3 4\n 4\n
InputParameters p.txt\n\nList of optimized parameters\n1 2 4"""


def read(tmp_path, text, name="x.toml", encoding="utf-8", **options):
    (tmp_path / name).write_text(text, encoding=encoding, newline="")
    return nm.read_spin_system(tmp_path / name, **options)


@pytest.mark.parametrize(
    "change",
    [
        str,
        lambda x: x.replace("\n", "\r\n"),
        lambda x: (
            "# Sample 1\n" + x.replace("[shifts]", "[Shifts]").replace("[counts]", "[COUNTS]")
        ),
        lambda x: x.replace("6.9", "6,9").replace("8.5", "8,5  # Hz").replace("-2.5", "−2,5"),
        lambda x: x.replace('"A\'" = ', "A' = ", 1).replace('"A\' H-1" =', "A', H-1 ="),
        lambda x: x.replace('= "A"', "= “A”").replace("7.25", '"7.25"'),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_toml_as_people_type_it(tmp_path, change, encoding):
    assert read(tmp_path, change(TYPED), encoding=encoding) == PARA


def test_a_saved_system_is_the_same(tmp_path):
    system = nm.SpinSystem(
        {'a."b"': 1 / 3, "c = d": 2, "F": -99},
        {('a."b"', "F"): 5, ("F", "c = d"): ("F", 'a."b"')},
        nuclei={"F": "19F"},
        satellites={"c = d": 127},
        shift_sd=0.1,
        name="α\\",
    )
    system.save(tmp_path / "s.toml")
    assert nm.read_spin_system(tmp_path / "s.toml") == system


def test_nmredata_counts_implicit_hydrogens_and_leaves_out_carbon(tmp_path):
    system = read(tmp_path, ETHANOL, "e.sdf")
    assert system.shifts == {"Me,1": 1.25, "a": 3.7, "b": 3.75} and system.name == "ethanol"
    assert system.counts == {"Me,1": 3, "a": 1, "b": 1} and system.coupling_sd == 0.3
    assert system.couplings == {("Me,1", "a"): 7.0, ("b", "Me,1"): 7.1}


def test_anatolias_indices_are_ties(tmp_path):
    (tmp_path / "Input_Data.txt").write_text(INPUT)
    system = read(
        tmp_path, "1 F1 300.0\n2 F2 600 +-0.1\n3 J 0.0\n4 J 7,5\n\nTitle\n1 x 2", "p.txt", mhz=300
    )
    assert system.shifts == {"1": 1.0, "2": "1", "3": 2.0}
    assert system.couplings == {("1", "3"): 7.5, ("2", "3"): ("1", "3")}
    assert nm.read_spin_system(tmp_path, mhz=300) == system
    with pytest.raises(ValueError, match="give mhz"):
        nm.read_spin_system(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is not NMReDATA"),
        (TYPED.replace("[counts]", "[count]"), "did you mean 'counts'"),
        (TYPED.replace("A-H-1", "A-Q"), "names 'Q'"),
        (TYPED.replace('= "A"', "= A"), "Names as values need quotes"),
        (TYPED.replace("6.9", "6.9 ppm"), "line 2"),
        (ETHANOL.replace("H2", "H9"), "no atom of the structure"),
        (ETHANOL.replace("C1, a", "C2, a"), "not between two assigned labels"),
        (ETHANOL.replace("3.70", "3.70-3.8"), "shift of 'a'"),
        ("<spin_simulation><coupling_matrix>", "XML is damaged"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><x/>', "document type"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@needs_data
def test_gissmos_equivalent_protons_are_groups_or_ties():
    valine = nm.read_spin_system(DATA / "spin-systems/l-valine.sdf")
    assert valine.counts == {"9": 3, "12": 3, "15": 1, "16": 1} and len(valine.couplings) == 3
    para = nm.read_spin_system(DATA / "spin-system-formats/gissmo.xml")
    assert para.shifts["17"] == "16" and para.couplings["17", "19"] == ("16", "18")
    merged = nm.read_spin_system(DATA / "spin-system-formats/gissmo-submatrices.xml")
    assert list(merged.counts.values()) == [6, 1, 1, 1, 2, 2]
    for path in (DATA / "spin-systems").iterdir():
        assert set(nm.read_spin_system(path).nuclei.values()) == {"1H"}


@needs_data
def test_real_files_of_anatolia_and_nmredata():
    styrene = nm.read_spin_system(DATA / "spectrum-styrene/parameters_refined.txt")
    assert (len(styrene.untied_shifts), len(styrene.untied_couplings)) == (6, 18)
    assert styrene.shifts["1"] == pytest.approx(6.720, abs=1e-3)
    with pytest.warns(UserWarning, match="so parameters_0.txt was read"):
        assert len(nm.read_spin_system(DATA / "spins-thf-acid").couplings) == 21
    assert sum(nm.read_spin_system(DATA / "bruker-menthol/nmredata.sdf").counts.values()) == 20
