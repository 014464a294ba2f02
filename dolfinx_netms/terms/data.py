"""The coefficients that a law takes by name, so that it can be evaluated anywhere."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.fem import Constant

from dolfinx_netms.base.arrays import Indices
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.base.parallel import collective_errors
from dolfinx_netms.network.graph import Network

#: A law's coefficients by the names of its arguments. Each is a number, a ``Constant``, an array
#: with a row for each node or edge (all, or this rank's), or a name in the network's own data.
type Data = Mapping[str, Any] | None


@dataclass(frozen=True)
class LawData:
    """It reads the user's arrays at each call, since they may change in place.

    Attributes:
        given: The user's data.
        network: The network.
        name: What to call the law.
        on_edges: Whether the arrays are over edges, and not over nodes.
    """

    given: Data
    network: Network
    name: str
    on_edges: bool = False

    @property
    def _ids(self) -> Indices:
        return self.network.edge_ids if self.on_edges else self.network.node_ids

    @property
    def _item(self) -> str:
        return "edge" if self.on_edges else "node"

    def check(self) -> None:
        """Refuse what cannot be used. Collective."""
        with collective_errors(self.network.comm):
            if not isinstance(self.given, Mapping | None):
                raise InputError(f"the data of {self.name} must be a dictionary of its arguments")
            for key, values in self.at(slice(None)).items():
                self._require_defined(key, np.asarray(values))

    def _require_defined(self, key: str, values: np.ndarray) -> None:
        # An infinite coefficient may be meant, as a limit.
        if values.dtype.kind != "f" or not np.isnan(values.min(initial=0.0)):
            return
        fault = f"the data {key!r} of {self.name} is NaN"
        if not values.ndim:
            raise InputError(fault)
        bad = np.isnan(values).reshape(len(values), -1).any(axis=1)
        reject_any(bad, f"{self._item}s", lambda i: f"{fault} at {self._item} {self._ids[i]}")

    def at(self, items: Indices | slice) -> dict[str, Any]:
        """The arguments at some of this rank's nodes or edges."""
        return {key: self._rows(key, field, items) for key, field in (self.given or {}).items()}

    def _rows(self, key: str, field: Any, items: Indices | slice) -> Any:
        network = self.network
        name = f"the data {key!r} of {self.name}"
        if isinstance(field, str):
            known = network.edge_data if self.on_edges else network.node_data
            if field not in known:
                raise InputError(
                    f"{name} is to come from the {self._item} data {field!r}, but the network "
                    f"has: {', '.join(known) or 'none'}"
                )
            field = known[field]
        values = np.asarray(field.value if isinstance(field, Constant) else field)
        if values.dtype.kind not in "biuf":
            raise InputError(f"{name} must be a number or an array, not {type(field).__name__}")
        if not values.ndim:
            return values.item()
        count = network.num_edges if self.on_edges else network.num_nodes
        if len(values) not in (len(self._ids), count):
            raise InputError(
                f"{name} has shape {values.shape}, but must have a row for each of the {count} "
                f"{self._item}s"
            )
        rows = values[items] if len(values) == len(self._ids) else values[self._ids[items]]
        rows.flags.writeable = False
        return rows
