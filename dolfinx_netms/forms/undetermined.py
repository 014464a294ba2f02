"""Clusters on which several fields together have no single steady state.

The core finds where one scalar floats. Species that only turn into each other float together, and
a loose bundle of fibres can turn as well as move, so no single pinned row would hold them.
"""

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices, Mask, sum_by
from dolfinx_netms.base.parallel import global_any, global_sum, reject_anywhere
from dolfinx_netms.equations.operator import Operator
from dolfinx_netms.forms.domain import Domain
from dolfinx_netms.forms.fields import Fields, is_nodal
from dolfinx_netms.forms.terms import FormTerms

#: A sum below this share of its terms is round-off, and a matrix beyond this condition singular.
_ROUND_OFF = 1e-14
_SINGULAR = 1e-11
_BALANCED = 1e-10


def undetermined_rows(fields: Fields, terms: FormTerms, fixed: Mask) -> Mask:
    """The rows of such clusters, where there is also a cluster that is held. Collective."""
    rows_of: dict[Domain, list[Indices]] = {}
    for function, unknown in fields.unknown_of.items():
        if is_nodal(function):
            space = function.function_space
            own = fields.unknowns.rows(unknown)
            entries = np.arange(own.start, own.stop).reshape(-1, space.width).T
            rows_of.setdefault(space.domain, []).extend(entries)
    found = np.zeros(len(fixed), dtype=bool)
    held = fields.held()
    try:
        for domain, listed in rows_of.items():
            if len(listed) > 1 and domain.network.num_clusters > 1:
                rows = np.array(listed)
                found[rows] = _Clusters(fields, terms, domain, rows).undetermined(fixed, held)
    finally:
        fields.hold(held)
    return found


class _Clusters:
    """The clusters of one domain, with a list of rows for each entry of each of its unknowns."""

    def __init__(self, fields: Fields, terms: FormTerms, domain: Domain, rows: Indices) -> None:
        self._fields = fields
        self._pieces = terms.flux
        self._network = domain.network
        self._rows = rows
        ours = (f for f in fields.listed if is_nodal(f) and f.function_space.domain is domain)
        self._are_scalars = not any(f.ufl_shape for f in ours)

    def _totals(self, values: Floats | Mask) -> Floats:
        """By cluster and entry."""
        network = self._network
        local = [sum_by(network.cluster, values[own], network.num_clusters) for own in self._rows]
        return global_sum(network.comm, local).T

    def undetermined(self, fixed: Mask, held: Floats) -> Mask:
        """By entry and node."""
        network = self._network
        is_loose = ~self._totals(fixed).any(axis=1)
        floats = np.zeros((network.num_clusters, len(self._rows)), dtype=bool)
        if not (is_loose.any() and global_any(network.comm, fixed)):
            return floats[network.cluster].T
        matrices = np.tile(np.eye(len(self._rows)), (network.num_clusters, 1, 1))
        matrices[is_loose] = self._levels_matrix(held)[is_loose]
        conserved, levels = _null_vectors(matrices)
        floats = levels.any(axis=1)
        if floats.any():
            is_loaded = self._is_loaded(conserved)
            # Holding an entry drops its equation, which the others may need.
            is_tangled = (floats != conserved.any(axis=1)).any(axis=1)
            floats[is_tangled] = True
            if self._are_scalars:
                # Fields that float apart, with sources that balance, get the core's mean of zero.
                floats[is_loaded & ~matrices.any(axis=(1, 2))] = False
        return floats[network.cluster].T

    def _levels_matrix(self, held: Floats) -> Floats:
        """For each cluster, how each entry's total balance changes with each entry's level."""
        fields, network = self._fields, self._network
        random = np.random.default_rng(0)
        # A slope may vanish by chance at the guess, as that of a product does at zero.
        probe = np.nan_to_num(held)
        for own in self._rows:
            size = max(network.comm.allgather(np.abs(probe[own]).max(initial=0.0))) or 1.0
            probe[own] += 1e-3 * size * random.uniform(1, 2)
        fields.hold(probe)
        blocks = [block for piece in self._pieces for block in fields.blocks_of(piece)]
        jacobian = Operator.of(fields.unknowns, blocks)
        # Unequal levels show any link that a form makes between two clusters.
        levels = random.uniform(1, 2, network.num_clusters)[network.cluster]
        columns = []
        for own in self._rows:
            raised = np.zeros(len(held))
            raised[own] = levels
            net, gross = self._totals(jacobian @ raised), self._totals(jacobian.sizes(raised))
            columns.append(np.where(np.abs(net) <= _ROUND_OFF * gross, 0.0, net))
        return np.stack(columns, axis=2)

    def _is_loaded(self, conserved: Floats) -> Mask:
        """The clusters that have sources. A net source of what one conserves is an error."""
        fields, network = self._fields, self._network
        losses = np.zeros(fields.unknowns.size)
        fields.hold(losses)
        fields.unknowns.add(losses, fields.rows_of(self._pieces))
        losses[~np.isfinite(losses)] = 0.0
        net = np.einsum("cve,ce->cv", conserved, self._totals(losses))
        gross = np.einsum("cve,ce->cv", np.abs(conserved), self._totals(np.abs(losses)))
        is_fed = (np.abs(net) > _BALANCED * gross).any(axis=1)
        ids = network.node_ids
        reject_anywhere(
            network.comm,
            is_fed[network.cluster],
            ids,
            "such floating nodes",
            lambda i: (
                f"the cluster of node {ids[i]} has a net source or load but no path to a Dirichlet "
                "node, so there is no single steady state"
            ),
        )
        return gross.any(axis=1)


def _null_vectors(matrices: Floats) -> tuple[Floats, Floats]:
    """Each square matrix's left null vectors, and its right ones but for their entries' units.

    They are rows, among rows of zeros.
    """
    is_finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    matrices = np.where(is_finite, matrices, np.eye(matrices.shape[1]))
    rows = _largest(matrices, axis=2)
    left, values, right = np.linalg.svd(matrices / rows / _largest(matrices / rows, axis=1))
    is_null = (values <= _SINGULAR)[:, :, None]
    left, right = (v * is_null * (np.abs(v) > _SINGULAR) for v in (left.swapaxes(1, 2), right))
    return left / rows.swapaxes(1, 2), right


def _largest(matrices: Floats, axis: int) -> Floats:
    largest = np.abs(matrices).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1.0)
