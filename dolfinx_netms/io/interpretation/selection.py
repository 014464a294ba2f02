"""Which edges conduct: those that the user selects, or the pores of a network of several phases."""

from typing import Any

import numpy as np

from dolfinx_netms.base.arrays import Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.io.interpretation.conductance import Conductance
from dolfinx_netms.io.interpretation.quantities import Quantities
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column
from dolfinx_netms.io.parsing.text import to_number

#: Columns that tell pores from solid, and the value that PoreSpy or DuMux gives the pores.
_PHASE_COLUMNS = {"phases": 1, "phase": 1, "domaintype": 0}
_VOID_LABELS = ("void", "pore", "pores", "fluid")
_ALL = "all"


def select(found: Quantities, conductance: Conductance) -> tuple[Mask, Mask]:
    """The nodes that are pore space, and the edges that conduct."""
    contents = found.contents
    only = dict(found.choices.only)
    kept = np.ones(len(found.ends), dtype=bool)
    # Conductances that we wrote have been through this already.
    phases = None if contents.finished and conductance.ducts is None else _phase_column(found)
    is_settled = any(names.key(str(name)) in (*_PHASE_COLUMNS, *_VOID_LABELS) for name in only)
    if phases is not None and not is_settled:
        name, void = phases
        in_pores = _matching(found, name, void)
        how = f"--only {name}={void} (in Python, only={{{name!r}: {void!r}}})"
        if conductance.ducts is not None and in_pores.any():
            only[name] = void
            contents.warn(
                f"the edges are of several kinds ({name}), and only those taken for the pores "
                f"conduct. Confirm that with {how}, or name another value, or {_ALL}"
            )
        elif conductance.values[~in_pores].any():
            contents.warn(
                f"the edges are of several kinds ({name}), and all of them conduct; "
                f"keep one kind with {how}"
            )
    for wanted, value in only.items():
        kept &= _matching(found, str(wanted), value)
        if not kept.any():
            raise InputError(f"no edge is left with {wanted} = {value}")
        if not kept.all():
            count = np.count_nonzero(~kept)
            contents.notes.append(
                f"{count:,} edges have conductance 0: their {wanted} is not {value}"
            )
    nodes = _pore_space(found, kept)
    if contents.padding is not None:
        nodes &= ~contents.padding
    return nodes, kept if contents.closed is None else kept & ~contents.closed


def _phase_column(found: Quantities) -> tuple[str, Any] | None:
    """A column by which the network has more than one phase, and the pores' value in it."""
    for table in (found.edges, found.nodes):
        for name, values in table.columns.items():
            void = _PHASE_COLUMNS.get(names.key(name))
            if void is None or not (values != values.ravel()[:1]).any():
                continue
            if values.dtype.kind == "f" and (values != np.round(values)).any():
                continue
            # PoreSpy makes a label of each name that the user gave a phase.
            for label in _VOID_LABELS:
                if label in found.nodes.columns and found.nodes.columns[label].max() == 1:
                    return label, True
            if values.dtype.kind not in "biuf":
                return name, next((v for v in _VOID_LABELS if (values == v).any()), _VOID_LABELS[0])
            return name, void
    return None


def _matching(found: Quantities, wanted: str, value: object) -> Mask:
    """The edges that have a value: in a column of their own, or at both of their nodes."""
    column: Column
    at_nodes = wanted.startswith("pore.")
    if not at_nodes and (name := names.find(wanted, found.edges.columns)) is not None:
        column = found.edges.columns[name]
    elif (name := names.find(wanted, found.nodes.columns)) is not None:
        column = found.nodes.columns[name][found.ends]
    else:
        known = names.listed(found.edges.columns)
        raise InputError(f"the edges have no column {wanted!r} to select by; they have {known}")
    if column.dtype.kind in "biuf":
        same = column == {"true": 1, "false": 0}.get(str(value).lower(), to_number(str(value)))
    else:
        same = column == str(value)
    if value == _ALL and not same.any():
        same = ~same
    return same.all(axis=tuple(range(1, same.ndim)))


def _pore_space(found: Quantities, kept: Mask) -> Mask:
    if kept.all():
        return np.ones(len(found.x), dtype=bool)
    touched = np.bincount(found.ends[kept].ravel(), minlength=len(found.x)) > 0
    for name, values in found.nodes.columns.items():
        if names.key(name) in _PHASE_COLUMNS and values.ndim == 1:
            return np.isin(values, values[touched])
    return touched | (np.bincount(found.ends.ravel(), minlength=len(found.x)) == 0)
