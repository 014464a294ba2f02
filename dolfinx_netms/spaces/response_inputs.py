"""The loads and records that a response space grows from, and what is a mix of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_any, global_norm, global_sum
from dolfinx_netms.base.patterns import Pattern
from dolfinx_netms.equations.equations import Equations
from dolfinx_netms.equations.records import Quantity
from dolfinx_netms.spaces.ties import Ties

#: Rates lie outside if this share of them is not a mix of the inputs.
_OUTSIDE = 1e-6


@dataclass(frozen=True)
class GivenPattern:
    """One pattern of one of the user's loads.

    Attributes:
        load: The load's number.
        kind: ``"dirichlet"``, ``"source"`` or ``"initial"``.
        pattern: Its values.
    """

    load: int
    kind: str
    pattern: Pattern


def ties_of(equations: Equations) -> Ties:
    """Those of the fine model."""
    return Ties(equations.unknowns, [tie.trace for tie in equations.ties])


def rates_of(equations: Equations, given: GivenPattern) -> list[tuple[Floats, bool]]:
    """The rates by which a pattern drives, and whether each is a single pulse. Collective."""
    size = equations.size
    if given.kind == "source":
        return [(given.pattern.dense(size), False)]
    if given.kind == "initial":
        return [(equations.storage(given.pattern.dense(size)), True)]
    lift = ties_of(equations).lifted(given.pattern)
    rates = [(-equations.response(lift).dense(size), False)]
    if not (equations.is_one_graph or equations.steady):
        # A continuum's mass joins fixed rows to free ones, which so feel each change of value.
        held = equations.mass @ lift.dense(size)
        if global_any(equations.network.comm, held[~equations.fixed]):
            rates.append((-held, True))
    return rates


def weights_of(equations: Equations, quantity: Quantity) -> Floats:
    """Those of a record, on all rows. Collective."""
    weights = quantity.weights(equations.transport())
    return Pattern(slice(0, len(weights)), weights).dense(equations.size)


def levelled(equations: Equations, weights: Floats) -> Floats:
    """The same less what acts on floating clusters' means, which are exact. Collective."""
    return equations.floating.split_functionals(weights[:, None])[0][:, 0]


class InputSpan:
    """Some vectors of rates, as the free rows feel them. All methods are collective.

    Rates are compared after dividing by the rows' conductances, so that weak nodes count too.

    Attributes:
        rates: A column for each.
        gram: Their inner products.
    """

    def __init__(self, equations: Equations, rates: Sequence[Floats], pole: float) -> None:
        self._network = equations.network
        self._ties = ties_of(equations)
        self._free = equations.free
        if equations.is_one_graph:
            weights = equations.nodal_weights(pole)
        else:
            operator = equations.stiffness + pole * equations.mass
            weights = self._felt(operator.sizes(np.ones(equations.size)))
        self._weights = 1 / np.where(weights > 0, weights, np.inf)
        columns = [sparse.csc_array(self._felt(each.copy())[:, None]) for each in rates]
        self.rates = sparse.hstack([sparse.csc_array((equations.size, 0)), *columns], "csc")
        self._weighted = sparse.diags_array(self._weights) @ self.rates
        self.gram = global_sum(self._network.comm, (self._weighted.T @ self._weighted).toarray())

    def _felt(self, rates: Floats) -> Floats:
        return self._ties.hand_over(rates) * self._free

    def outside(self, rates: Pattern) -> str | None:
        """How much of some rates no mix of them gives, and where; or None if one gives them."""
        comm = self._network.comm
        rest = self._ties.hand_over(rates.dense(len(self._weights)))
        rest *= self._weights
        whole = global_norm(comm, rest)
        sizes = np.sqrt(np.where(self.gram.diagonal() > 0, self.gram.diagonal(), 1.0))
        overlaps = global_sum(comm, self._weighted.T @ rest) / sizes
        if overlaps.any():
            mix = np.linalg.lstsq(self.gram / np.outer(sizes, sizes), overlaps)[0] / sizes
            rest -= self._weighted @ mix
        share = global_norm(comm, rest) / (whole or 1.0)
        if share <= _OUTSIDE:
            return None
        ids = self._network.node_ids
        worst = (0.0, 0)
        if len(rest):
            row = np.abs(rest, out=rest).argmax()
            worst = (-rest[row], ids[row] if row < len(ids) else -1)
        node = min(comm.allgather(worst))[1]
        place = "in the continuum" if node < 0 else f"at node {node}"
        return f"{100 * share:.3g} % of it is no mix of the space's loads (most {place})"
