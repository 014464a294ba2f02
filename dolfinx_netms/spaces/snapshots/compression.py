"""A proper orthogonal decomposition that takes states a few at a time, and keeps none of them."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats
from dolfinx_netms.base.parallel import global_sum

#: A state that varies by less than this share of its size is uniform, but for round-off.
_LEAST_VARIATION = 1e-7
#: The eigenvectors of inner products have this share of the largest eigenvalue as their noise.
_RESOLVED = 1e-10
#: What taking a state in may lose, as a share of the tolerance.
_INTAKE = 0.3
_MOST_PASSES = 4


@dataclass(frozen=True, eq=False)
class Compression:
    """Some states as sums of a few vectors. All methods are collective.

    A state's error is measured against its variation about its mean, so that a small drop on a
    high level keeps its digits.

    Attributes:
        comm: The communicator.
        vectors: This rank's part of one in each row.
        coefficients: By vector and state.
        weights: The factor on each entry that makes the vectors orthonormal, if units differ.
        uniform: 1 if the first vector is the constant, which always stays; else 0.
    """

    comm: MPI.Comm
    vectors: Floats
    coefficients: Floats
    weights: Floats | None
    uniform: int

    @classmethod
    def empty(cls, comm: MPI.Comm, constant: Floats, weights: Floats | None) -> "Compression":
        """That of no state. The constant is left out if it is zero."""
        weighted = constant if weights is None else weights * constant
        norm = comm.allreduce(float(weighted @ weighted)) ** 0.5
        vectors = constant[None] / norm if norm else np.zeros((0, len(constant)))
        return cls(comm, vectors, np.zeros((len(vectors), 0)), weights, len(vectors))

    def _inner(self, left: Floats, right: Floats) -> Floats:
        if self.weights is None:
            return global_sum(self.comm, left @ right.T)
        return global_sum(self.comm, (left * self.weights**2) @ right.T)

    def with_states(self, states: Floats, tol: float) -> "Compression":
        """With some more, given as rows, which it overwrites."""
        vectors = self.vectors
        found = np.zeros((len(vectors), len(states)))
        for _ in range(_MOST_PASSES):
            overlap = self._inner(states, vectors)
            states -= overlap @ vectors
            found += overlap.T
            gram = self._inner(states, states)
            sizes = self._sizes(found, gram.diagonal())
            squares, mixes = np.linalg.eigh(gram / np.outer(sizes, sizes))
            wanted = squares > (_INTAKE * tol) ** 2
            resolved = wanted & (squares > _RESOLVED * squares[-1])
            if not wanted.any():
                break
            roots, mixes = np.sqrt(squares[resolved]), mixes[:, resolved]
            new = (mixes / roots / sizes[:, None]).T @ states
            shares = (mixes * roots * sizes[:, None]).T
            vectors, found = np.vstack([vectors, new]), np.vstack([found, shares])
            if np.array_equal(wanted, resolved):
                break
            states -= shares.T @ new
        older = np.pad(self.coefficients, ((0, len(vectors) - len(self.vectors)), (0, 0)))
        return replace(self, vectors=vectors, coefficients=np.hstack([older, found]))

    def _sizes(self, coefficients: Floats, rest: Floats | float = 0.0) -> Floats:
        variation = np.sqrt(np.sum(coefficients[self.uniform :] ** 2, axis=0) + rest)
        level = np.abs(coefficients[: self.uniform]).sum(axis=0)
        sizes = np.maximum(variation, _LEAST_VARIATION * level)
        return np.where(sizes > 0, sizes, 1.0)

    @property
    def relative(self) -> Floats:
        """The coefficients of each state's variation, over its size."""
        return self.coefficients[self.uniform :] / self._sizes(self.coefficients)

    def truncated(self, tol: float) -> "Compression":
        """With the fewest vectors that give every state to a tolerance, the weightiest first."""
        relative = self.relative
        if not relative.size:
            return self
        turn = np.linalg.svd(relative, full_matrices=False)[0]
        left_out = np.cumsum((turn.T @ relative)[::-1] ** 2, axis=0)[::-1]
        turn = turn[:, : np.count_nonzero(left_out.max(axis=1) > tol**2)]
        whole = np.zeros((len(self.vectors), self.uniform + turn.shape[1]))
        whole[: self.uniform, : self.uniform] = 1.0
        whole[self.uniform :, self.uniform :] = turn
        return replace(
            self, vectors=whole.T @ self.vectors, coefficients=whole.T @ self.coefficients
        )
