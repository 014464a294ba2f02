"""The policy's choice among the methods for an assembled matrix."""

from dataclasses import dataclass, replace

from scipy import sparse

from dolfinx_netms.base.parallel import global_any
from dolfinx_netms.base.petsc import Options
from dolfinx_netms.linalg import policy
from dolfinx_netms.linalg.banded import bandwidth
from dolfinx_netms.linalg.graph_preconditioner import SWEEP, nearest_laplacian
from dolfinx_netms.linalg.sparse_matrix import SparseMatrix

#: Added to a unit diagonal until a matrix that is singular to round-off can be factorised.
SHIFTS = (1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9)
#: Up to this many entries in its band, LAPACK factorises a matrix faster than a sparse solver.
_BAND_ENTRIES = 8_000_000
#: A system that is mostly a mesh in the plane is factorised up to this many rows.
_MOST_FACTORISED = 1_000_000
#: Any other is up to this many, when iterations have failed.
_MOST_FACTORISED_IN_3D = 250_000
#: A coarse system with a continuum of more dofs than this is split.
_DOFS_BESIDE_COARSE = 60_000
#: Each step's residual is lost mass, and hundreds of steps should lose less than 1e-10.
_TRANSPORT_RTOL = 1e-13
#: By this many iterations of sweeps alone, the stronger preconditioner would have been done.
_SWEEPS_ALONE: Options = {**policy.CG, **SWEEP, "ksp_type": "bcgs", "ksp_max_it": 100}
_QUICK: Options = {"ksp_type": "bcgsl", "ksp_max_it": 400}
_GMRES: Options = {**policy.CG, "ksp_type": "gmres", "ksp_gmres_restart": 40}
_LONG_GMRES: Options = {"ksp_type": "gmres", "ksp_gmres_restart": 100}
_AS_GRAPH: Options = {
    "pc_type": "python",
    "pc_python_type": "dolfinx_netms.linalg.graph_preconditioner.GraphPreconditioner",
}


@dataclass(frozen=True)
class Method:
    """One way to solve.

    Attributes:
        options: Our PETSc options, which the user's override.
        trust: The residual that leaves an error of about 1.
        shift: What is added to the diagonal, once that is scaled to 1.
        is_banded: Whether LAPACK does it instead of PETSc.
        is_one_graph: Whether the matrix is preconditioned as one graph.
        is_along_flow: Whether its rows are put in the order of the flow.
    """

    options: Options
    trust: float = 1e-4
    shift: float = 0.0
    is_banded: bool = False
    is_one_graph: bool = False
    is_along_flow: bool = False

    @property
    def is_direct(self) -> bool:
        """Whether it factorises."""
        return self.options["ksp_type"] == "preonly"


def methods_for(matrix: SparseMatrix, rows: sparse.csr_array, options: Options) -> list[Method]:
    """The methods to try in turn, given the user's options. Collective."""
    direct = policy.asks_for_direct(options)
    if matrix.is_semidefinite:
        return _for_semidefinite(matrix, rows, options)
    size = rows.shape[1]
    factor = Method(
        policy.factor_options(options, matrix.comm.size, size, symmetric=matrix.is_symmetric)
    )
    if direct or (direct is None and _is_worth_factorising(matrix, rows)):
        return [factor]
    iterative = _iterative(matrix, options)
    # A form that is indefinite, or nothing like a graph, may defeat our own choice.
    return [*iterative, factor] if not options and size <= _MOST_FACTORISED_IN_3D else iterative


def _for_semidefinite(
    matrix: SparseMatrix, rows: sparse.csr_array, options: Options
) -> list[Method]:
    """Functions of different patches can be dependent, and a shift damps only such mixes."""
    if policy.asks_for_direct(options) is False:
        return [Method({**policy.CG, "pc_type": "jacobi"}, shift=SHIFTS[0])]
    factors = [Method(policy.MUMPS, shift=shift) for shift in SHIFTS]
    if options or rows.shape[1] * (bandwidth(matrix.comm, rows) + 1) > _BAND_ENTRIES:
        return factors
    return [replace(each, is_banded=True) for each in (Method(policy.MUMPS), *factors)]


def _is_worth_factorising(matrix: SparseMatrix, rows: sparse.csr_array) -> bool:
    comm = matrix.comm
    size = rows.shape[1]
    if not all(split.points or split.norms or split.vector for split in matrix.splits):
        # No iterative method serves every mixed or vector form.
        return True
    if vectors := [split.vector for split in matrix.splits if split.vector]:
        is_plane = not global_any(comm, [each.points()[:, 2].any() for each in vectors])
        return size <= (_MOST_FACTORISED if is_plane else policy.SMALL_IN_3D)
    dofs = comm.allreduce(sum(split.size for split in matrix.splits if split.on_mesh))
    if not matrix.is_graph and dofs <= _DOFS_BESIDE_COARSE:
        return True
    if policy.is_tiny(size):
        return True
    if matrix.has_several_quantities and size > policy.SMALL_IN_3D and not dofs:
        # Fields that share their nodes multiply a factor's fill.
        return False
    if matrix.is_graph and size <= policy.SMALL_IF_THIN:
        graph = nearest_laplacian(comm, -abs(rows), matrix.points(), symmetric=True)
        if policy.is_small(graph):
            return True
    meshes = [split.points() for split in matrix.splits if split.on_mesh and split.points]
    is_plane = not global_any(comm, [points[:, 2].any() for points in meshes])
    return dofs > policy.SMALL_IN_3D and is_plane and size <= _MOST_FACTORISED and 2 * dofs > size


def _iterative(matrix: SparseMatrix, options: Options) -> list[Method]:
    is_coupled = len(matrix.named_rows()) > 1
    krylov = policy.CG if matrix.is_symmetric else _GMRES
    if matrix.is_graph and not policy.names_preconditioner(options):
        rtol = policy.RTOL if is_coupled else _TRANSPORT_RTOL
        graph = Method({**krylov, "ksp_rtol": rtol, "ksp_max_it": 1000}, 1.0, is_one_graph=True)
        if matrix.is_symmetric:
            return [graph]
        # BiCGStab(2) never stalls as restarted GMRES does, but it can break down.
        safe = replace(graph, is_along_flow=True)
        quick = replace(safe, options={**policy.CG, **_QUICK, "ksp_rtol": rtol})
        sweeps = Method({**_SWEEPS_ALONE, "ksp_rtol": rtol}, 0.03, is_along_flow=True)
        if matrix.has_several_quantities:
            by_field = {**_GMRES, **_field_split(matrix, options), "ksp_max_it": 200}
            return [Method(by_field, 0.03), quick, safe]
        return [quick, safe] if is_coupled else [sweeps, quick, safe]
    defaults = {**krylov, "ksp_rtol": 1e-12, "ksp_max_it": 2000}
    if not matrix.is_symmetric:
        defaults["ksp_gmres_restart"] = 100
    is_one_vector = not is_coupled and matrix.splits[0].vector and "pc_type" not in options
    if policy.asks_for_multigrid(options) or is_one_vector:
        defaults["pc_type"] = "gamg"
    elif is_coupled and options.get("pc_type", "fieldsplit") == "fieldsplit":
        defaults |= _field_split(matrix, options)
    return [Method(defaults)]


def _field_split(matrix: SparseMatrix, options: Options) -> Options:
    chosen = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "symmetric_multiplicative"}
    # One block's coefficients may be tiny beside the other's, and PETSc's thresholds are absolute.
    tiny = {f"{level}pc_factor_zeropivot": 1e-300 for level in ("", "mg_coarse_sub_")}
    for name, rows in matrix.named_rows().items():
        splits = [split for split in matrix.splits if split.name == name]
        own = {**policy.MUMPS, "pc_type": "cholesky" if matrix.is_symmetric else "lu"}
        if all(split.points or split.vector for split in splits):
            if splits[0].on_mesh or splits[0].vector:
                own = {"pc_type": "gamg"}
            elif matrix.comm.allreduce(len(rows)) > policy.SMALL_IN_3D / len(matrix.splits):
                own = dict(_AS_GRAPH)
                # Symmetric sweeps with an approximate factor need not be positive.
                is_cg = options.get("ksp_type") in ("cg", "minres")
                chosen["pc_fieldsplit_type"] = "additive" if is_cg else "multiplicative"
                chosen |= {} if "ksp_type" in options else _LONG_GMRES
        if options.get(f"fieldsplit_{name}_pc_type") in ("ilu", "icc"):
            own = {}
        own |= {"ksp_type": "preonly", **tiny}
        chosen |= {f"fieldsplit_{name}_{key}": value for key, value in own.items()}
    return chosen
