"""Where the voxels of a spectroscopic image lie."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

_ATTRIBUTE = "voxel_grid"
_SPACE_UNIT_BITS = 0x07
_MILLIMETRES_PER_UNIT = {1: 1e3, 3: 1e-3}


class Grid(NamedTuple):
    """A whole image's size, its affine from indices to mm by rows, and NIfTI's code for that."""

    shape: tuple[int, ...]
    affine: tuple[float, ...]
    code: int

    @classmethod
    def of_header(cls, header: Any) -> "Grid | None":
        """That of a NIfTI header, unless its position is damaged."""
        try:
            affine = header.get_best_affine()
        except Exception:  # nibabel has its own kinds; the samples are of use without it
            return None
        if not np.isfinite(affine).all():
            return None
        affine[:3] *= _MILLIMETRES_PER_UNIT.get(int(header["xyzt_units"]) & _SPACE_UNIT_BITS, 1)
        code = int(header["sform_code"]) or int(header["qform_code"])
        shape = (*header.get_data_shape(), 1, 1)[:3]
        return cls(tuple(map(int, shape)), tuple(affine.ravel().tolist()), code)

    @classmethod
    def of(cls, fid: xr.DataArray) -> "Grid | None":
        """That of the image which an FID was read as, or picked from."""
        if _ATTRIBUTE not in fid.attrs:
            return None
        shape, affine, code = json.loads(fid.attrs[_ATTRIBUTE])
        return cls(tuple(shape), tuple(affine), code)

    def as_attrs(self) -> dict[str, str]:
        """As text, which survives any selection, comparison and file format."""
        return {_ATTRIBUTE: json.dumps(self)}
