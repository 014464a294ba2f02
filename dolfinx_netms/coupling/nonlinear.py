"""The nonlinear equations of a network and a continuum together. Rows are nodes, then dofs."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import local_rows
from dolfinx_netms.coupling.link import Link
from dolfinx_netms.coupling.residual import Residual
from dolfinx_netms.systems.nonlinear import NonlinearEquations, Transfer
from dolfinx_netms.systems.terms import NetworkTerms


class NonlinearCoupledEquations(NonlinearEquations):
    """A network's terms, a continuum's residual, and what passes between them. Collective."""

    def __init__(
        self,
        terms: NetworkTerms,
        links: Sequence[Link],
        continuum: Residual,
        fixed_dofs: Mask,
        *,
        steady: bool,
    ) -> None:
        super().__init__(
            terms,
            steady=steady,
            other_sizes=continuum.dofs.sizes,
            tied=np.any([link.exchanging for link in links], axis=0),
            matched=[link.matched for link in links],
        )
        self.links = links
        self._continuum = continuum
        self.fixed[self.nodes :] = fixed_dofs
        self.fields[self.nodes :] = continuum.fields
        numbering = self.numbering
        at_nodes = numbering.matrix(numbering.picking(numbering.own(0)))
        part = numbering.numbers(1 + continuum.block, continuum.part_dofs)
        of_part = numbering.matrix(numbering.picking(part))
        means = [link.mean.matMult(of_part) for link in links]
        pairs = list(zip(links, means, strict=True))
        self._transfers += [
            Transfer(at_nodes, mean, link.rate, link.slopes) for link, mean in pairs
        ]
        if global_any(self.network.comm, [link.matched for link in links]):
            rows = [
                sparse.diags_array(1.0 * link.matched) @ local_rows(mean) for link, mean in pairs
            ]
            nothing = sparse.csr_array((continuum.dofs.size, numbering.size))
            self.trace = numbering.matrix(sparse.vstack([sum(rows[1:], rows[0]), nothing]))

    def start(self) -> Floats:
        return np.concatenate([np.zeros(self.nodes), self._continuum.current()])

    def show(self, y: Floats) -> None:
        self._continuum.assign(y[self.nodes :])

    def residual(self, y: Floats) -> Floats:
        residual = super().residual(y)
        residual[self.nodes :] += self._continuum.residual(y[self.nodes :])
        return residual

    def storage(self, y: Floats) -> Floats:
        storage = super().storage(y)
        storage[self.nodes :] = self._continuum.storage(y[self.nodes :])
        return storage

    def _other_rows(self, y: Floats, shift: float) -> list[sparse.csr_array]:
        numbering = self.numbering
        rows = [sparse.csr_array((size, numbering.size)) for size in self._continuum.dofs.sizes]
        for row, column, term in self._continuum.jacobian(y[self.nodes :], shift):
            rows[row] = rows[row] + numbering.widened(1 + column, term)
        return rows

    def _passed(self, y: Floats, surplus: Floats) -> Floats:
        passed = [transfer.rates(y) for transfer in self._transfers[1:]]
        return np.where([link.matched for link in self.links], surplus[: self.nodes], passed)
