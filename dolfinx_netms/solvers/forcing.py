"""A loading, projected onto a model."""

from dataclasses import dataclass

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_sum
from dolfinx_netms.network.laplacian import outflow
from dolfinx_netms.solvers.loading import Loading, Term
from dolfinx_netms.solvers.model import Model


@dataclass(frozen=True)
class Projected:
    """All that a step needs of the loads.

    Attributes:
        load: R (f - L g), for sources f and lifted Dirichlet values g.
        net: The sum of the sources on each floating cluster.
        gross: The sum of their sizes.
        recorded: What g adds to each record.
    """

    load: Floats
    net: Floats
    gross: Floats
    recorded: Floats

    def plus(self, factor: float, other: "Projected") -> "Projected":
        """This plus a multiple of another."""
        return Projected(
            self.load + factor * other.load,
            self.net + factor * other.net,
            self.gross + abs(factor) * other.gross,
            self.recorded + factor * other.recorded,
        )


class Forcing:
    """Projects fixed patterns once, and the others at each time. Collective.

    Args:
        model: The model.
        loading: The loading.
        functionals: The nodal weights of the records, one in each column.
    """

    def __init__(self, model: Model, loading: Loading, functionals: Floats | None = None) -> None:
        self._model, self._loading = model, loading
        self._functionals = np.zeros((len(model.free), 0)) if functionals is None else functionals
        size, clusters = model.num_coarse + np.count_nonzero(model.nodal), model.floating.count
        sizes = (size, clusters, clusters, self._functionals.shape[1])
        self._zero = Projected(*(np.zeros(size) for size in sizes))
        self._fixed = [None if term.varies else self._project(term, 0.0) for term in loading.terms]

    def _project(self, term: Term, time: float) -> Projected:
        model, pattern, zero = self._model, term.pattern(time), self._zero
        if term.is_lift:
            load = model.restrict(-outflow(model.network, pattern)[:, None])[:, 0]
            recorded = global_sum(model.network.comm, pattern @ self._functionals)
            return Projected(load, zero.net, zero.gross, recorded)
        net, gross = model.floating.totals(pattern), model.floating.totals(np.abs(pattern))
        return Projected(model.restrict(pattern[:, None])[:, 0], net, gross, zero.recorded)

    def at(self, time: float) -> Projected:
        """The loads at a time."""
        self._loading.boundary.require_agreement(time)
        total = self._zero
        for term, fixed in zip(self._loading.terms, self._fixed, strict=True):
            total = total.plus(term.amplitude(time), fixed or self._project(term, time))
        return total
