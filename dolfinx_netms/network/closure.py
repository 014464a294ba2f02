"""Which edges are closed, and which only do not conduct, as when a flow alone carries a solute."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_netms.base.arrays import Floats, Mask

#: The edge data that say so, wherever the conductances alone would be misread.
CLOSED = "closed"


def closed_edges(
    conductance: Floats, edge_data: Mapping[str, npt.NDArray[Any]], any_conducts: bool
) -> Mask:
    """Those of conductance zero, unless they are marked as open, or no edge at all conducts."""
    marks = edge_data.get(CLOSED)
    if marks is None or marks.ndim != 1 or marks.dtype.kind not in "biuf":
        return (conductance == 0) & any_conducts
    return (conductance == 0) & np.asarray(marks != 0)
