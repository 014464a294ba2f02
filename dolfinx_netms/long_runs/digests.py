"""A few numbers that tell whether a problem is still the same, by the names that an error gives.

They are randomly weighted sums, which are compared with a tolerance. A checksum would not do:
inputs that were themselves solved for differ in their last digits on other ranks.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.hashing import noise
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.equations.blocks import DOUBLE, Block, GraphBlock
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.term import NonlinearTerm, Term
from dolfinx_netms.equations.unknowns import Values
from dolfinx_netms.long_runs.rows import Rows
from dolfinx_netms.long_runs.variables import shares
from dolfinx_netms.network.graph import Network
from dolfinx_netms.systems.inputs import Instant
from dolfinx_netms.systems.loads import total
from dolfinx_netms.terms.demand import DemandTerm
from dolfinx_netms.terms.edges import ExitBlock

#: For each aspect some sums, each with how far it may be off.
type Digest = dict[str, list[tuple[float, float]]]

_SAME = 1e-7
NETWORK = ("coordinates", "edges", "conductances", "capacities")


def differing(old: Mapping[str, Sequence[Sequence[float]]], new: Digest) -> list[str]:
    """The aspects in which two digests differ."""

    def is_same(name: str) -> bool:
        ones, others = old.get(name, []), new.get(name, [])
        pairs = zip(ones, others, strict=False)
        is_near = all(abs(a - b) <= max(room, other) for (a, room), (b, other) in pairs)
        return len(ones) == len(others) and is_near

    return [name for name in {**new, **old} if not is_same(name)]


class Digester:
    """The digests of one problem, whose variables have some rows. All methods are collective."""

    def __init__(self, rows: Sequence[Rows]) -> None:
        self._rows = rows
        self._comm = rows[0].comm
        self._variables = [each.variable for each in rows]
        self._tol = _SAME
        self._known: tuple[Network, Digest] | None = None

    def _sum(self, shares: Floats, sizes: Floats | None = None) -> tuple[float, float]:
        own, sizes = (
            np.where(np.isfinite(a), a, 0.0) for a in (shares, shares if sizes is None else sizes)
        )
        whole, squares = global_sum(self._comm, [own.sum(), np.square(sizes).sum()])
        return float(whole), float(self._tol * np.sqrt(squares))

    def _split(self, y: Floats) -> list[tuple[Rows, Floats]]:
        return list(zip(self._rows, shares(self._variables, y), strict=True))

    def of_values(self, y: Floats) -> list[tuple[float, float]]:
        """The sums of all variables' values."""
        return [self._sum(rows.weights * rows.table(own)) for rows, own in self._split(y)]

    def _of_rates(
        self, rates: Floats, y: Floats, sizes: Floats | None = None
    ) -> list[tuple[float, float]]:
        pieces = (
            shares(self._variables, each) for each in (rates, y, rates if sizes is None else sizes)
        )
        return [
            self._sum(rows.weighted_rates(own, values), rows.weighted_rates(size, values))
            for rows, own, values, size in zip(self._rows, *pieces, strict=True)
        ]

    def of_networks(self, first: Network) -> Digest:
        """That of the networks. The first may have other coefficients than it began with."""
        if self._known is None or self._known[0] is not first:
            digest: Digest = {name: [] for name in NETWORK}
            own = (each.network for each in self._variables if each.network and each.space)
            for network in dict.fromkeys(own) or [first]:
                nodes, edges = (2 * noise(ids) - 1 for ids in (network.node_ids, network.edge_ids))
                ends = network.with_ghosts(network.node_ids)[network.edges]
                digest["coordinates"] += [self._sum(nodes * axis) for axis in network.x.T]
                digest["edges"].append(self._sum(edges * noise(*ends.T)))
                for name, weights, values in (
                    ("conductances", edges, network.conductance),
                    ("capacities", nodes, network.capacity),
                ):
                    # The weakest link may matter most.
                    digest[name].append(self._sum(weights * np.log(values + 1e-300), weights))
            self._known = (first, digest)
        return dict(self._known[1])

    def of_instant(self, instant: Instant, time: float, y: Floats) -> Digest:
        """That of one load's problem at a time, near the values that it then has."""
        equations = instant.equations
        blocks = [block for _, block in equations.stiffness + equations.mass]
        precision = max([equations.precision, *(block.precision for block in blocks)])
        self._tol = _SAME
        digest = self.of_networks(equations.network)
        self._tol = max(_SAME, 1e3 * precision)
        probe = np.concatenate([rows.probe(own) for rows, own in self._split(y)])
        lift, source = (total(instant.loads[0], len(y), lifts=lifts) for lifts in (True, False))
        digest["Dirichlet nodes"] = self.of_values(probe * equations.fixed)
        digest["Dirichlet values"] = self.of_values(lift)
        digest["sources"] = self._of_rates(source, y)
        digest["storage terms"] = self._of_rates(equations.mass @ probe, y)
        products: dict[str, Floats] = defaultdict(lambda: np.zeros(len(y)))
        values = equations.unknowns.split(probe)
        for term in equations.terms:
            for block in [*term.stiffness, *(tie.trace for tie in term.ties)]:
                if name := self._name_of(term, block):
                    equations.unknowns.add(products[name], block.times(values))
        digest |= {name: self._of_rates(rates, y) for name, rates in products.items()}
        with np.errstate(all="ignore"):
            for term in equations.nonlinear:
                sums = self._of_nonlinear(equations, term, time, y)
                digest.setdefault(self._name_of(term), []).extend(sums)
        equations.show(y)
        self._tol = _SAME
        return digest

    def _of_nonlinear(
        self, equations: Equations, term: NonlinearTerm, time: float, y: Floats
    ) -> list[tuple[float, float]]:
        unknowns = equations.unknowns

        def joined(rates: Values) -> Floats:
            whole = np.zeros(len(y))
            unknowns.add(whole, rates)
            return whole

        # A law need have no value far from the state. Its slope tells the size of what cancels.
        share = max(term.precision, DOUBLE) ** 0.5
        near = y - share * np.concatenate([rows.roughened(own) for rows, own in self._split(y)])
        term = term.during(time, unknowns.split(np.full(len(y), np.nan)))
        sums = []
        for part in (term.residual, term.storage):
            beside, at = (joined(part(unknowns.split(values))) for values in (near, y))
            sums += self._of_rates(at, y, np.abs(at) + np.abs(beside - at) / share)
        if isinstance(bound := term.revised(None, None).mode, float | int):
            sums.append((float(bound), _SAME * abs(bound)))
        return sums

    def _name_of(self, term: Term, block: Block | None = None) -> str:
        """What the user calls a term or one of its blocks; nothing if it is the network's own."""
        if term.is_coupling or isinstance(term, DemandTerm):
            return "couplings" if term.is_coupling else "demands"
        if self._variables[0].space is not None:
            return "forms"
        if block is None:
            return "nonlinear laws or forms" if len(self._variables) > 1 else "nonlinear laws"
        if not isinstance(block, GraphBlock):
            return "forms"
        if block.drift is not None or isinstance(block, ExitBlock):
            return "flows"
        return "" if block.diagonal is None else "reactions"


def of_table(amplitudes: Floats) -> list[tuple[float, float]]:
    """The sums of each column of a table that all ranks share."""
    weighted = (2 * noise(np.arange(len(amplitudes))) - 1) * amplitudes.T
    return [(float(each.sum()), float(_SAME * np.linalg.norm(each))) for each in weighted]
