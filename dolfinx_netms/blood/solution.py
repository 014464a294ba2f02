"""What the flow of blood returns."""

from dataclasses import dataclass, fields
from typing import Any, NoReturn

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.errors import InputError
from dolfinx_netms.equations.records import Quantity
from dolfinx_netms.problems.solution import Solution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BloodFlow(Solution):
    """A :class:`~dolfinx_netms.Solution` for the pressure, with the red cells in its flow.

    Its ``network`` has the conductances for this blood, and ``iterations`` counts the updates of
    the haematocrit.

    Attributes:
        hematocrit: The discharge haematocrit of each of this rank's edges.
        stagnant: Which of them have no flow beyond round-off. Their haematocrit is 0.
        mismatch: Each one's haematocrit, less that which its viscosity was taken at.
        settled: Whether the mismatch is within the tolerance.
    """

    hematocrit: Floats
    stagnant: Mask
    mismatch: Floats
    settled: bool

    @classmethod
    def of(cls, pressure: Solution, **added: Any) -> "BloodFlow":
        """A solution for the pressure, with more attributes.

        :meta private:
        """
        given = {each.name: getattr(pressure, each.name) for each in fields(pressure) if each.init}
        return cls(**given | added)

    def sensitivity(self, record: Quantity) -> NoReturn:
        """Refused, as it would leave out how the red cells move."""
        raise InputError(
            "the flow of blood has no sensitivity; for one at fixed haematocrits, solve a "
            "SteadyProblem on this solution's network"
        )

    def estimate_error(self) -> NoReturn:
        """Refused, as it would leave out the mismatch."""
        raise InputError("the flow of blood has no error estimate; see its mismatch instead")
