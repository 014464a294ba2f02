"""The approximate Cholesky factorisation as a PETSc preconditioner."""

from numbers import Integral

from petsc4py import PETSc

from dolfinx_netms.base.errors import InputError
from dolfinx_netms.linalg.matrix import GroundedLaplacian


class ApproximateCholesky:
    """A symmetric preconditioner for a network's matrix, on any number of ranks.

    The matrix must be a graph's Laplacian plus a diagonal that is not negative, as those of
    ``problem.assemble()`` are for the fine model. Large fine problems use this by default.

    Args:
        seed: The seed of the sampling. With the same seed and ranks, results repeat exactly.

    Example:
        >>> from petsc4py import PETSc
        >>> network = netms.gallery.pore_network("regular", 8)
        >>> system = netms.SteadyProblem(network, bcs=[netms.dirichletbc(1.0, "top")]).assemble()
        >>> ksp = PETSc.KSP().create(network.comm)
        >>> ksp.setOperators(system.stiffness)
        >>> ksp.setType("cg")
        >>> ksp.pc.setType("python")
        >>> ksp.pc.setPythonContext(netms.ApproximateCholesky())
        >>> x = system.load.duplicate()
        >>> ksp.solve(system.load, x)
        >>> round((x + system.lift).min()[1], 3)
        1.0
    """

    def __init__(self, seed: int = 0) -> None:
        if not isinstance(seed, Integral) or not 0 <= seed < 2**31:
            raise InputError(f"the seed must be a whole number from 0 to 2**31 - 1, not {seed!r}")
        self._seed: int = int(seed)

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise. PETSc calls this. Collective."""
        from dolfinx_netms.linalg.factor import ApproximateFactor

        matrix = GroundedLaplacian.from_petsc(pc.getOperators()[1])
        self._factor = ApproximateFactor(matrix, self._seed)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹ x. PETSc calls this. Collective."""
        y.array_w[:] = self._factor.apply(x.array_r)

    applyTranspose = apply
