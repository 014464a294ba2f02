"""A run's records beside its values, and how far they are from those of a better run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.parallel import global_norm, global_sum
from dolfinx_netms.equations.records import Quantity, Rate, Record
from dolfinx_netms.network.graph import Network, Nodes
from dolfinx_netms.stepping.march import values_at
from dolfinx_netms.stepping.observers import Records
from dolfinx_netms.stepping.run import Accuracy, Run
from dolfinx_netms.systems.workspace import Workspace

#: A record that stays below this share of what is usual for its kind is measured against that.
_NEGLIGIBLE = 1e-4
#: Below this share of its terms' sizes, it is round-off.
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Recorded:
    """What a run of one load recorded.

    Attributes:
        record: The quantities, by name.
        series: Their numbers at the start and after each step, by name.
    """

    record: Record
    series: Mapping[str, Floats]


def with_fixed_nodes(network: Network, record: Record) -> Record:
    """The same record, whatever happens to the user's markers and arrays. Collective."""

    def marker(mask: Mask) -> Nodes:
        return lambda x: mask

    def fixed(quantity: Quantity) -> Quantity:
        if not isinstance(quantity, Quantity):
            return quantity
        return replace(quantity, nodes=marker(network.mask(quantity.nodes).copy()))

    return {name: fixed(quantity) for name, quantity in record.items()}


def accuracy_for(run: Run, accuracy: Accuracy, record: Record) -> Accuracy:
    """An accuracy that holds for a record too."""
    sums = [each for each in record.values() if isinstance(each, Quantity)]
    # Any other record needs all the values of every step.
    steps = accuracy.steps if len(sums) == len(record) else range(1, run.grid.steps + 1)
    return replace(accuracy, steps=steps, every_step=sums)


def results_of(
    run: Run, workspace: Workspace, accuracy: Accuracy, times: Floats, record: Record
) -> tuple[Floats, Recorded]:
    """The values of a run's one load at some times, less its datum; and its records. Collective."""
    records = Records(list(record.values()), 1, len(run.grid.step_times), run.datum)
    values = values_at(run, workspace, accuracy_for(run, accuracy, record), times, records)
    return values, Recorded(record, dict(zip(record, records.values[0], strict=True)))


def record_sizes(run: Run, fine: Recorded, values: Floats) -> dict[str, float]:
    """What each record's error is measured against, given values at some times. Collective."""
    sizes = {name: _largest(series) for name, series in fine.series.items()}
    sums = {name: each for name, each in fine.record.items() if isinstance(each, Quantity)}
    if not sums:
        return sizes
    equations = run.first.equations
    network = equations.network
    transport = equations.transport()
    nodal = values[:, : len(network.x)]
    usual = max(global_norm(network.comm, u) for u in nodal) / network.num_nodes**0.5
    # What passes from all nodes that feed the edges to all that drain them.
    flow = global_sum(network.comm, np.abs(transport.outflow(nodal[-1])).sum()) / 2
    for name, quantity in sums.items():
        terms = usual * global_sum(network.comm, np.abs(quantity.weights(transport)).sum())
        of_its_kind = flow if isinstance(quantity, Rate) else usual
        sizes[name] = float(max(sizes[name], _NEGLIGIBLE * of_its_kind, _ROUND_OFF * terms))
    return sizes


def record_errors(found: Recorded, fine: Recorded, sizes: Mapping[str, float]) -> dict[str, float]:
    """Each record's largest error over the steps, as a share of its size."""
    return {
        name: _largest(series - fine.series[name]) / (sizes[name] or 1.0)
        for name, series in found.series.items()
    }


def _largest(series: Floats) -> float:
    """A steady average over a floating cluster is NaN in every model."""
    return float(np.abs(np.nan_to_num(series)).max())
