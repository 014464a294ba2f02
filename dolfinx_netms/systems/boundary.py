"""Dirichlet conditions as values on this rank's nodes."""

import math
from collections.abc import Sequence

import numpy as np
from dolfinx.fem import Constant

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError, reject_any
from dolfinx_netms.base.parallel import (
    collective_errors,
    global_any,
    global_max,
    reject_anywhere,
)
from dolfinx_netms.network.data import real_array
from dolfinx_netms.network.fields import Field, depends_on_time, nodal_values
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.systems.conditions import DirichletBC, Modulated

_NAME = "the Dirichlet value"


def amplitudes_at(network: Network, value: Modulated, times: Sequence[float]) -> Floats:
    """The amplitude of a modulated field at some times, checked on every rank. Collective."""
    with collective_errors(network.comm):
        return np.array([_checked_amplitude(value.amplitude(time), time) for time in times])


def _checked_amplitude(given: object, time: float) -> float:
    if isinstance(given, float) and math.isfinite(given):
        return given
    amplitude = real_array("an amplitude", given)
    if amplitude.shape or not np.isfinite(amplitude):
        raise InputError(f"an amplitude must be one finite number, not {amplitude} at t = {time:g}")
    return float(amplitude)


def pattern_of(value: Field | Modulated) -> Field:
    """The field itself, or the pattern of a modulated one."""
    if not isinstance(value, Modulated):
        return value
    if depends_on_time(value.pattern) or not callable(value.amplitude):
        raise InputError("Modulated takes a pattern that is fixed in time, and a function of time")
    return value.pattern


class Condition:
    """One Dirichlet condition. Making one is collective.

    Attributes:
        nodes: Its nodes on this rank.
        first: Which of those no earlier condition fixes.
        modulation: The value, if that has an amplitude.
        varies: Whether the value is a general function of time.
    """

    def __init__(self, network: Network, bc: DirichletBC, taken: Mask) -> None:
        if not isinstance(bc, DirichletBC):
            raise InputError(f"bcs must hold results of dirichletbc, not {type(bc).__name__}")
        self._network = network
        mask = network.mask(bc.nodes)
        self.nodes: Indices = np.flatnonzero(mask)
        self.first = ~taken[self.nodes]
        self.modulation = bc.value if isinstance(bc.value, Modulated) else None
        self._field = _spread(network, pattern_of(bc.value), bc.nodes, mask)
        self.varies = depends_on_time(self._field)
        self._fixed_pattern = None if self.varies else self._evaluate(0.0)

    def _evaluate(self, time: float) -> Floats:
        return nodal_values(self._network, self._field, _NAME, time=time, where=self.nodes)

    def pattern(self, time: float) -> Floats:
        """The values at its nodes, without the amplitude. Collective."""
        return self._evaluate(time) if self._fixed_pattern is None else self._fixed_pattern

    def values(self, time: float) -> Floats:
        """The values at its nodes. Collective."""
        factor = amplitudes_at(self._network, self.modulation, [time]) if self.modulation else 1.0
        return factor * self.pattern(time)


def _spread(network: Network, field: Field, nodes: Nodes, mask: Mask) -> Field:
    """Turn an array with one value for each listed node into one over this rank's nodes."""
    field = field.value if isinstance(field, Constant) else field
    if callable(field) or not global_any(network.comm, np.ndim(field)):
        return field
    named = isinstance(nodes, str) or callable(nodes) or np.asarray(nodes).dtype == bool
    if named and network.comm.size == 1 and np.shape(field) == (np.count_nonzero(mask),):
        spread = np.zeros(len(mask))
        spread[mask] = real_array(_NAME, field)
        return spread
    numbers = network.nodes(nodes) if named else np.atleast_1d(np.asarray(nodes))
    with collective_errors(network.comm):
        values = real_array(_NAME, field)
        if values.shape == numbers.shape:
            here, positions = network.find(numbers)
            spread = np.zeros(len(mask))
            spread[positions] = values[here]
            reject_any(
                (spread[positions] != values[here]) & np.isfinite(values[here]),
                "entries",
                lambda i: f"node {numbers[here][i]} is listed with two different Dirichlet values",
            )
            return spread
        if values.shape not in (mask.shape, (network.num_nodes,)):
            raise InputError(
                f"{_NAME} has shape {values.shape}, but the condition has {len(numbers)} nodes "
                f"and the network {network.num_nodes}"
            )
    return values


class Boundary:
    """All Dirichlet conditions of a problem. Making one is collective.

    Attributes:
        conditions: The conditions.
        fixed: This rank's nodes that any of them fixes.
        is_overlapping: Whether some node has more than one.
    """

    def __init__(self, network: Network, bcs: Sequence[DirichletBC]) -> None:
        self.network = network
        self.fixed = np.zeros(len(network.x), dtype=bool)
        self.conditions: list[Condition] = []
        for bc in [bcs] if isinstance(bcs, DirichletBC) else bcs:
            self.conditions.append(condition := Condition(network, bc, self.fixed))
            self.fixed[condition.nodes] = True
        self.is_overlapping = global_any(network.comm, [not c.first.all() for c in self.conditions])

    def values(self, time: float) -> Floats:
        """The values of all conditions, one after another. Collective."""
        return np.concatenate([np.zeros(0), *(each.values(time) for each in self.conditions)])

    def require_agreement(self, time: float) -> None:
        """Refuse conditions that give one node two values. Collective."""
        if not self.is_overlapping:
            return
        nodes = np.concatenate([condition.nodes for condition in self.conditions])
        values = self.values(time)
        _, first, which = np.unique(nodes, return_index=True, return_inverse=True)
        ruling = values[first][which]
        ids = self.network.node_ids[nodes]
        comm = self.network.comm
        reject_anywhere(
            comm,
            np.abs(values - ruling) > 1e-12 * global_max(comm, values),
            ids,
            "nodes",
            lambda i: (
                f"node {ids[i]} is given two different Dirichlet values, "
                f"{ruling[i]:g} and {values[i]:g}, at t = {time:g}"
            ),
        )
