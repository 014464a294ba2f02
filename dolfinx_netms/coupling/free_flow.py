"""An interface on a continuum whose pressure only holds its velocity to a mass balance.

Such a pressure has no value on a face, and a source there acts on no velocity that converges. So
the nodes meet the normal stress and the normal flux instead.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError, warn
from dolfinx_netms.base.parallel import global_max, reject_anywhere
from dolfinx_netms.base.petsc import create_matrix, local_rows, product
from dolfinx_netms.coupling.interface import Interface
from dolfinx_netms.coupling.link import Link
from dolfinx_netms.coupling.structure import Field, GivenForms
from dolfinx_netms.equations.blocks import SparseBlock
from dolfinx_netms.equations.term import NonlinearTerm
from dolfinx_netms.equations.unknowns import Unknown
from dolfinx_netms.fem.forms import global_dofs
from dolfinx_netms.terms.free_flow import FreeFlow
from dolfinx_netms.terms.walls import gram

#: Less than this share of a sum over the face is round-off, even in single precision.
_NEGLIGIBLE = 1e-5


def velocity_at(interface: Interface, forms: GivenForms) -> Field | None:
    """The velocity that an interface must meet; None if the pressure will do."""
    if forms.part is None and interface.velocity is None:
        return None
    structure = forms.structure
    if interface.velocity is not None:
        is_space = isinstance(interface.velocity, fem.FunctionSpace)
        field = structure.field_of(interface.velocity) if is_space else None
        if field is None or field.space.value_shape != (field.space.mesh.geometry.dim,):
            raise InputError(
                "an interface's velocity must be the vector space of one unknown, such as W.sub(0)"
            )
        return field
    pressure = structure.field_of(forms.part)
    found = [] if pressure is None else structure.velocities(pressure)
    if pressure is None or not found:
        return None
    if structure.diffuses(pressure):
        if structure.is_stabilised(pressure):
            warn(
                "the interface meets a pressure whose own flux may be a mere stabilisation, and "
                "then the result does not converge; for a free flow, give the interface velocity"
            )
        return None
    if len(found) > 1:
        raise InputError("the pressure's equation has several velocities; give the interface one")
    return found[0]


class Opening:
    """The velocity on an interface's face. Making one, and all methods, are collective.

    Args:
        link: The interface's link.
        nodes: The network's unknown.
        velocity: The velocity.
        unknown: The unknown that holds it.
        whole: The space of that.

    Attributes:
        speeds: The face's points by that unknown's dofs: the velocity into the continuum.
        influx: Its integral over each node's share.
    """

    def __init__(
        self,
        link: Link,
        nodes: Unknown,
        velocity: Field,
        unknown: Unknown,
        whole: fem.FunctionSpace,
    ) -> None:
        assert link.face is not None
        self._link = link
        self._face = face = link.face
        count = len(face.samples.x)
        points = Unknown("points", nodes.comm, count, np.ones(count))
        self._components = _components_at(link, velocity.space, unknown, whole)
        self._normals = face.inward_normals()[:, : len(self._components)].T
        pairs = zip(self._normals, self._components, strict=True)
        first, *others = (sparse.diags_array(normal).tocsr() @ rows for normal, rows in pairs)
        self.speeds = SparseBlock(points, unknown, sum(others, first))
        self.influx = SparseBlock(nodes, unknown, face.integrals(link.network, self.speeds.rows))

    def shut(self, fixed: Mask) -> Mask:
        """The nodes through whose shares the Dirichlet conditions alone set the flux."""
        unknown = self.influx.trial
        sizes = (self.influx.sizes({unknown: rows.astype(float)}) for rows in (~fixed, fixed))
        free, held = (each[self.influx.test] for each in sizes)
        return free < _NEGLIGIBLE * held

    def require_open(self, fixed: Mask) -> None:
        """Refuse a face whose normal velocity is given."""
        ids = self._link.network.node_ids
        reject_anywhere(
            self.influx.test.comm,
            self.shut(fixed),
            ids,
            "nodes",
            lambda i: (
                f"a Dirichlet condition fixes the normal velocity where node {ids[i]} meets its "
                "interface, so the pore cannot feed the free flow; leave those facets open"
            ),
        )

    def stress_scale(self, forms: NonlinearTerm) -> float:
        """The factor on the stress in a form, from the force of a uniform pressure on the face."""
        unknown = self.influx.trial
        comm = unknown.comm
        values = forms.shown()
        level = max(global_max(comm, own * each.constant) for each, own in values.items()) or 1.0

        def pushed(pattern: Callable[[int], Floats]) -> Floats:
            raised = {k: own + level * k.constant * pattern(k.size) for k, own in values.items()}
            return forms.residual(raised)[unknown] / level

        force = pushed(np.ones)
        # An uneven pressure pushes on any form, and shows what size of force is round-off.
        uneven = pushed(lambda size: np.sin(np.arange(size)))
        at_rest = pushed(np.zeros)
        force, uneven = force - at_rest, uneven - at_rest
        areas = product(self.influx.matrix, np.ones(self.influx.test.size), transpose=True)
        rows = np.abs(areas) > _NEGLIGIBLE * global_max(comm, areas)
        own = (force[rows] / areas[rows], np.abs(areas[rows]))
        ratios, weights = map(np.concatenate, zip(*comm.allgather(own), strict=True))
        # A median, as the rows at the rim feel the neighbouring walls too.
        scale = np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf")
        agreeing = weights[np.abs(ratios - scale) < 1e-3 * abs(scale)].sum()
        is_noise = abs(scale) * weights.max() < 1e-3 * global_max(comm, uneven[rows])
        if is_noise or not agreeing >= 0.5 * weights.sum():
            raise InputError(
                "the form cannot take an interface as given: its pressure exerts no force on the "
                "facets. They must lie on the mesh's boundary, with no term of their own, and the "
                "pressure must be integrated by parts, as in -p * div(v) * dx"
            )
        return float(f"{scale:.6g}") if abs(abs(scale) - 1) < _NEGLIGIBLE else float(scale)

    def term(self, gap: Mask | None, friction: float, scale: float) -> FreeFlow:
        """The term, given the nodes that have a gap's conductance."""
        conductance = self._link.conductance
        resistance = np.zeros(len(conductance))
        if gap is not None:
            ids = self._link.network.node_ids
            reject_anywhere(
                self.influx.test.comm,
                gap & (conductance == 0),
                ids,
                "nodes",
                lambda i: (
                    f"the interface conductance is 0 at node {ids[i]}; beside a free flow, leave "
                    "the node out and make its facets a wall"
                ),
            )
            resistance[gap] = 1 / conductance[gap]
        return FreeFlow(self.influx, resistance, self._friction(friction), scale)

    def _friction(self, coefficient: float) -> SparseBlock | None:
        if not coefficient:
            return None
        speeds = self.speeds
        weights = coefficient * self._face.samples.weights
        tangential = [
            SparseBlock(speeds.test, speeds.trial, rows - sparse.diags_array(normal) @ speeds.rows)
            for normal, rows in zip(self._normals, self._components, strict=True)
        ]
        first, *others = (gram(block, weights).rows for block in tangential)
        return SparseBlock(speeds.trial, speeds.trial, sum(others, first))


def _components_at(
    link: Link, space: fem.FunctionSpace, unknown: Unknown, whole: fem.FunctionSpace
) -> list[sparse.csr_array]:
    """Each component of a vector at a face's points, as rows over the dofs of its unknown."""
    from dolfinx.fem.petsc import interpolation_matrix

    assert link.face is not None
    comm = unknown.comm
    mesh = whole.mesh
    dim = mesh.geometry.dim
    V, in_whole = space.collapse() if len(space.component()) else (space, np.arange(unknown.size))
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    # Any vector element, whatever its mapping, is a broken polynomial cell by cell.
    broken = fem.functionspace(mesh, ("DG", V.ufl_element().embedded_superdegree, (dim,)))
    matrix = interpolation_matrix(V, broken)
    matrix.assemble()
    to_broken = create_matrix(comm, local_rows(matrix), owned)
    matrix.destroy()
    numbers = global_dofs(whole, np.ravel(in_whole)[:owned])
    entries = (np.ones(owned), numbers, np.arange(owned + 1))
    picking = sparse.csr_array(entries, (owned, comm.allreduce(unknown.size)))
    from_whole = to_broken.matMult(create_matrix(comm, picking, unknown.size))

    basis = link.face.basis(broken)
    shape = (basis.shape[0], dim * basis.shape[1])
    components = []
    for axis in range(dim):
        rows = sparse.csr_array((basis.data, dim * basis.indices + axis, basis.indptr), shape)
        at_points = create_matrix(comm, rows.copy(), to_broken.getLocalSize()[0])
        components.append(local_rows(at_points.matMult(from_whole)))
    return components
