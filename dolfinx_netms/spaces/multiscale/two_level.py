"""A two-level preconditioner: solves on the patches, balanced by the coarse space."""

import numpy as np
from petsc4py import PETSc

from dolfinx_netms.base.arrays import Floats, Indices, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import local_rows, new_prefix, scoped_options
from dolfinx_netms.base.resources import single_threaded
from dolfinx_netms.linalg.policy import serial_cholesky
from dolfinx_netms.network.graph import Network
from dolfinx_netms.network.laplacian import laplacian_rows
from dolfinx_netms.spaces.multiscale.patches import share_patches
from dolfinx_netms.spaces.multiscale.space import MultiscaleSpace
from dolfinx_netms.spaces.multiscale.system import CoarseSystem


class TwoLevelPreconditioner:
    """A symmetric preconditioner for any operator L + diag(d) on a space's network.

    Give it to a problem as ``preconditioner``, or to any KSP as the context of a ``python`` PC.

    It takes the operator from the KSP: one row for each node, as from ``problem.assemble()`` of
    the fine model, with nothing but a diagonal entry at Dirichlet nodes. With Q the coarse solve
    and M the sum of the patch solves, it applies Q + (I − Q A) M (I − A Q).

    Args:
        space: The coarse space, whose patches are the subdomains.

    Example:
        >>> from petsc4py import PETSc
        >>> network = netms.gallery.pore_network("regular", 12, dim=2)
        >>> space = netms.multiscale_space(netms.create_coarse_mesh(network, 2), network, modes=4)
        >>> system = netms.SteadyProblem(network, bcs=[netms.dirichletbc(1.0, "top")]).assemble()
        >>> ksp = PETSc.KSP().create()
        >>> ksp.setOperators(system.stiffness)
        >>> ksp.pc.setType("python")
        >>> ksp.pc.setPythonContext(netms.TwoLevelPreconditioner(space))
        >>> ksp.solve(system.load, system.load.duplicate())
        >>> ksp.is_converged
        True
    """

    def __init__(self, space: MultiscaleSpace) -> None:
        if not isinstance(space, MultiscaleSpace):
            raise InputError(f"the preconditioner needs a MultiscaleSpace, not {space!r}")
        self.space = space

    def unused_copy(self) -> "TwoLevelPreconditioner":
        """One for another KSP, since each keeps the factors of one operator.

        :meta private:
        """
        return TwoLevelPreconditioner(self.space)

    @single_threaded
    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the patches and the coarse matrix. PETSc calls this. Collective."""
        self._operator = pc.getOperators()[1]
        free, diagonal, conductance = _read_operator(self.space.network, self._operator)
        covered = free & (self.space.network.cluster == 0)
        self._coarse = coarse = CoarseSystem(self.space, covered, diagonal * covered, conductance)
        self._coarse_solver = coarse.solver([(1.0, coarse.stiffness.rows)]) if coarse.size else None
        self._patches = _patch_solves(self.space, self._operator)
        self._in, self._out = self._operator.createVecs()

    @single_threaded
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = P x. PETSc calls this. Collective."""
        residual = x.array_r
        guess = self._coarse_solve(residual)
        self._in.array_w[:] = residual - self._times_operator(guess)
        self._patches.apply(self._in, self._out)
        local = np.array(self._out.array_r)
        y.array_w[:] = guess + local - self._coarse_solve(self._times_operator(local))

    applyTranspose = apply

    def _times_operator(self, values: Floats) -> Floats:
        self._in.array_w[:] = values
        self._operator.mult(self._in, self._out)
        return np.array(self._out.array_r)

    def _coarse_solve(self, residual: Floats) -> Floats:
        if self._coarse_solver is None:
            return np.zeros(len(residual))
        layout = self._coarse.stiffness
        own = self._coarse_solver.solve(self._coarse.restrict(residual[:, None])[layout.own])
        return self._coarse.prolong(layout.join(own))[:, 0]


def _global_numbers(network: Network) -> Indices:
    """The PETSc row of each of this rank's nodes and ghosts."""
    return np.concatenate([np.arange(*network.index_map.local_range), network.index_map.ghosts])


def _read_operator(network: Network, operator: PETSc.Mat) -> tuple[Mask, Floats, Floats]:
    """The free nodes, the d and the edge weights that make an operator L + diag(d)."""
    size = len(network.x)
    if global_any(network.comm, operator.getLocalSize() != (size, size)):
        raise InputError(
            f"the operator has shape {operator.size}, but must have a row for each of the "
            f"network's {network.num_nodes} nodes, on the same ranks"
        )
    rows, numbers = local_rows(operator), _global_numbers(network)
    rows.eliminate_zeros()
    first, second = network.edges.T
    conductance = np.zeros(len(first))
    # Repeated edges share one entry. Each takes its share of the total.
    real = np.flatnonzero((first != second) & (network.conductance > 0))
    own = laplacian_rows(network)
    if real.size:
        at = (first[real], numbers[second[real]])
        conductance[real] = network.conductance[real] * rows[at] / own[at]
    free = np.diff(rows.indptr) > 1
    return free, np.maximum(rows.sum(axis=1), 0.0), np.maximum(conductance, 0.0)


def _patch_solves(space: MultiscaleSpace, operator: PETSc.Mat) -> PETSc.PC:
    """Additive Schwarz on the supports of the hats, and on the clusters outside the space."""
    cover, network, comm = space.cover, space.network, space.network.comm
    numbers, size = _global_numbers(network), len(network.x)

    def support(patch: int) -> Indices:
        nodes = cover.piece(patch, cover.order)
        return numbers[nodes[(nodes < size) & (cover.hat(patch) > 0)]]

    shares = share_patches(cover, np.flatnonzero(cover.sizes))
    outside, home = numbers[:size][network.cluster > 0], network.cluster[network.cluster > 0]
    parcels = [
        [outside[home % comm.size == rank], *map(support, share)]
        for rank, share in enumerate(shares)
    ]
    domains = [
        np.sort(np.concatenate(parts)) for parts in zip(*comm.alltoall(parcels), strict=True)
    ]
    domains = [domain for domain in domains if domain.size] or domains[:1]
    sets = [PETSc.IS().createGeneral(d.astype(PETSc.IntType), PETSc.COMM_SELF) for d in domains]

    pc = PETSc.PC().create(comm)
    pc.setOptionsPrefix(prefix := new_prefix())
    pc.setOperators(operator)
    pc.setType(PETSc.PC.Type.ASM)
    pc.setASMType(PETSc.PC.ASMType.BASIC)
    pc.setASMOverlap(0)
    pc.setASMLocalSubdomains(len(sets), sets)
    largest = max(map(len, domains))
    direct = serial_cholesky(largest, largest * (1 + 2 * network.num_edges / network.num_nodes))
    with scoped_options(prefix, {f"sub_{name}": value for name, value in direct.items()}):
        pc.setUp()
        pc.setUpOnBlocks()
    return pc
