"""The voxels of a spectroscopic image, as NIfTI maps."""

import gzip
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nmrmodels.inference.series.atomic import replacing
from nmrmodels.inference.series.fitting import SeriesResult
from nmrmodels.results.layout import has_metabolites
from nmrmodels.results.metabolites import voxel_table
from nmrmodels.results.tables import flat, summary
from nmrmodels.results.water import WaterReference

_AXES = ["x", "y", "z"]
_QUANTITIES = ("amplitude", "ratio", "concentration", "ppm", "linewidth")


def write_maps(
    series: SeriesResult,
    folder: str | os.PathLike[str],
    like: str | os.PathLike[str] | None = None,
    *,
    relative_to: str | None = None,
    water: WaterReference | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write an image of each quantity of each metabolite or named line, and of its error.

    The files are ``<name>_<quantity>.nii.gz`` and ``<name>_<quantity>_sd.nii.gz``, with NaN where
    no voxel was fitted. ``sigma`` has the noise, and ``warnings`` counts each voxel's.

    Parameters
    ----------
    series
        From `fit_series`, of FIDs that have one or more of the dimensions or coordinates ``x``,
        ``y`` and ``z``, as those of a NIfTI-MRS file do.
    folder
        It is made if need be.
    like
        The NIfTI file whose grid and position the maps take; by default the one that
        `fit_series` read. With neither, they are in voxel coordinates.
    relative_to, water
        As in `metabolites`. The water's FID and fractions may be DataArrays over the voxels.
    overwrite
        Replace maps that exist. Otherwise that is an error, before anything is written.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Examples
    --------
    >>> import nmrmodels as nm
    >>> voxels = [nm.simulate(50, 10, 10, n_points=128, random_seed=seed) for seed in (0, 1)]
    >>> image = nm.as_fid(voxels, dwell=0.001, dims=["x"])
    >>> series = nm.fit_series(image, {"PCr": (40, 60)}, cores=1, random_seed=0)
    >>> "PCr_amplitude.nii.gz" in [path.name for path in nm.write_maps(series, "maps")]
    True
    """
    if not isinstance(series, SeriesResult):
        raise TypeError("write_maps takes what nm.fit_series returned")
    traces = series.table.drop_duplicates("trace").set_index("trace")
    places = traces.reindex(columns=_AXES, fill_value=0)
    is_index = all(map(pd.api.types.is_integer_dtype, places.dtypes)) and places.min(axis=None) >= 0
    if not is_index or places.duplicated().any():
        raise ValueError(
            "maps need one trace for each voxel, with whole-number coordinates x, y or z: "
            "combine or select any coils and repeats first"
        )
    if like is None and "file" in traces and traces["file"].nunique() == 1:
        like = traces["file"].iloc[0] if ".nii" in traces["file"].iloc[0].lower() else None
    shape, image_of = _grid(like, tuple(places.max() + 1))

    maps: dict[tuple[str, ...], np.ndarray] = {}
    for index, place in places.iterrows():
        values = _values(series.results[index], place.to_dict(), relative_to, water)
        for key, value in values.items():
            maps.setdefault(key, np.full(shape, np.nan, np.float32))[tuple(place)] = value
    folder = Path(folder).expanduser()
    paths = [folder / (re.sub(r"[^\w+-]", "-", "_".join(key)) + ".nii.gz") for key in maps]
    if len({path.name.lower() for path in paths}) < len(paths):
        raise ValueError("two names differ only in case or punctuation, so their files would clash")
    if not overwrite and (taken := [path for path in paths if os.path.lexists(path)]):
        raise FileExistsError(f"{taken[0]} exists: choose another folder, or overwrite")
    folder.mkdir(parents=True, exist_ok=True)
    for path, volume in zip(paths, maps.values(), strict=True):
        with replacing(path) as temporary:
            temporary.write_bytes(gzip.compress(image_of(volume).to_bytes(), mtime=0))
    return paths


def _values(
    result: Any, place: Mapping[str, int], relative_to: str | None, water: WaterReference | None
) -> dict[tuple[str, ...], float]:
    if has_metabolites(result):
        table = voxel_table(result, place, relative_to, water)
    elif relative_to or water:
        raise ValueError("relative_to and water need the results of a metabolite_model")
    else:
        table = summary(result)
    columns = [x for x in table if str(x).removesuffix("_sd") in _QUANTITIES]
    values = {(str(name), x): table.at[name, x] for name in table.index for x in columns}
    count = len(table.attrs["warnings"])
    return values | {("sigma",): flat(result["posterior/sigma"]).mean(), ("warnings",): count}


def _grid(like: str | os.PathLike[str] | None, needed: tuple[int, ...]) -> tuple[tuple, Any]:
    """The maps' shape, and a function from values to an image."""
    import nibabel  # slow to import

    if like is None:
        return needed, lambda volume: nibabel.Nifti1Image(volume, np.eye(4))
    try:
        source: Any = nibabel.load(Path(like).expanduser())
        shape, header = (*source.shape, 1, 1)[:3], source.header
        forms = header.get_qform(coded=True), header.get_sform(coded=True)
    except (nibabel.filebasedimages.ImageFileError, AttributeError):
        raise ValueError(f"{like} is not a NIfTI file") from None
    if np.greater(needed, shape).any():
        raise ValueError(
            f"{like} has {shape} voxels, and the series needs {tuple(map(int, needed))}"
        )

    def image_of(volume: np.ndarray) -> Any:
        image = nibabel.Nifti1Image(volume, source.affine)
        image.set_qform(*forms[0])
        image.set_sform(*forms[1])
        image.header.set_xyzt_units(header.get_xyzt_units()[0])
        return image

    return shape, image_of
