"""GISSMO's ``spin_simulation.xml`` (Dashti and others, Anal. Chem. 89, 12201, 2017)."""

from xml.etree import ElementTree

from nmrmodels.io.spin_systems.equivalence import as_number, fitted_system
from nmrmodels.spin_system import SpinSystem


def read_gissmo(text: str) -> SpinSystem:
    """Only the matrix labelled ``merged`` counts; the others are its parts."""
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise ValueError("it declares a document type, which GISSMO's files do not")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"its XML is damaged ({error})") from None
    matrices = root.findall("coupling_matrix")
    merged = [x for x in matrices if x.findtext("label", "").strip().lower() == "merged"]
    if len(merged := merged or matrices) != 1:
        raise ValueError("it has no coupling matrix labelled merged, as GISSMO's files do")
    names = {x.get("index"): x.get("name", "").strip() for x in merged[0].iter("spin")}
    if len(set(names.values()) - {""}) < len(names):
        names = {index: str(index) for index in names}

    def spin(element: ElementTree.Element, key: str) -> str:
        if (index := element.get(key)) not in names:
            raise ValueError(f"it refers to the spin {index!r}, which it does not list")
        return names[index]

    shifts = {spin(x, "index"): as_number(x.get("ppm"), "a shift") for x in merged[0].iter("cs")}
    if missing := [x for x in names.values() if x not in shifts]:
        raise ValueError(f"the spin {missing[0]!r} has no shift")
    couplings = {
        (spin(x, "from_index"), spin(x, "to_index")): as_number(x.get("value"), "a coupling")
        for x in merged[0].iter("coupling")
    }
    nuclei = dict.fromkeys(shifts, "1H")
    # These are to a nucleus that the file does not name. Any with a spin of ½ has the same effect.
    for number, extra in enumerate(merged[0].iter("acc")):
        other = f"X{extra.get('coupling_group_index', number)}"
        shifts.setdefault(other, float(len(shifts)))
        nuclei[other] = "19F"
        couplings[spin(extra, "spin_index"), other] = as_number(extra.get("coupling"), "a coupling")
    name = root.findtext("name", "").strip()
    return fitted_system(shifts, couplings, dict.fromkeys(shifts, 1), nuclei, name)
