"""Named sets of nodes among a file's columns, and which of them are the sample's faces."""

import re
import unicodedata
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_netms.base.arrays import Floats, Mask
from dolfinx_netms.base.parallel import global_box, global_sum
from dolfinx_netms.io.parsing import names
from dolfinx_netms.io.parsing.contents import Column, Contents
from dolfinx_netms.network.data import NetworkData
from dolfinx_netms.network.frame import FACES, fit_frame

_MOST_LABELS = 32
#: The pores of a face lie within this share of the sample's side from it.
_FACE_DEPTH = 0.2


def take_labels(contents: Contents) -> dict[str, Mask]:
    """Booleans, and where a format has none: flags of 0 and 1, and columns of few names."""
    nodes = contents.nodes
    labels = {}
    for name, values in list(nodes.columns.items()):
        if values.ndim != 1:
            continue
        if values.dtype == bool:
            labels[name] = nodes.columns.pop(name)
        elif contents.typed or name == "file_id" or names.length_power(name):
            continue
        elif values.dtype.kind in "iu" and values.min() >= 0 and values.max() <= 1:
            labels[name] = nodes.columns.pop(name) == 1
        elif names.key(name) in names.LABEL_KEYS:
            labels = _labels_by_value(contents, name, values) | labels
    return labels


def _labels_by_value(contents: Contents, name: str, values: Column) -> dict[str, Mask]:
    if values.dtype.kind in "iuf":
        kinds = np.unique(values[np.isfinite(values)])
        few = len(kinds) <= _MOST_LABELS
        return {f"{name}_{kind:.15g}": values == kind for kind in kinds} if few else {}
    words = [word for word in dict.fromkeys(map(str, values)) if word not in ("", "None")]
    if len(words) > _MOST_LABELS:
        return {}
    plain = [unicodedata.normalize("NFKC", word).casefold().rstrip(". ") for word in words]
    if alike := [word for word, form in zip(words, plain, strict=True) if plain.count(form) > 1]:
        contents.warn(
            f"the labels {names.listed(alike)} differ only in spelling, and are kept apart"
        )
    return {word: values == word for word in words}


def with_own_faces(
    data: NetworkData, kind: str | None, comm: MPI.Comm = MPI.COMM_SELF
) -> NetworkData:
    """The network with the source's own labels for its faces under the usual names. Collective."""
    sizes = global_sum(comm, [nodes.sum() for nodes in data.labels.values()])
    filled = {
        name: data.labels[name] for name, size in zip(data.labels, sizes, strict=True) if size
    }
    spelled = {name.casefold().replace("_", ""): name for name in filled}
    is_named = any(re.fullmatch(r"[xyz](min|max)|.*label\d+", name) for name in spelled)
    if not (is_named and data.has_coordinates):
        return data
    frame = fit_frame(data.x, comm)
    labels, notes = dict(data.labels), list(data.notes)
    for direction, usual in zip(frame.axes, FACES[len(frame.axes)], strict=True):
        axis = int(np.abs(direction).argmax())
        own = [spelled.get(f"{'xyz'[axis]}{end}") for end in ("min", "max")]
        if not any(own) and kind == "pores":
            own = _numbered_faces(filled, data.x, axis, comm)
        for face, name in zip(usual, own, strict=True):
            if name is not None and face not in data.labels:
                labels[face] = labels[name]
                notes.append(f"the face {face!r} is the source's {name!r}")
    return replace(data, labels=labels, notes=tuple(notes))


def _numbered_faces(
    labels: dict[str, Mask], x: Floats, axis: int, comm: MPI.Comm
) -> list[str | None]:
    """DuMux and older OpenPNM number the faces as their users like, so look where they lie."""
    lower, upper = global_box(comm, x)
    near: tuple[list[str], list[str]] = ([], [])
    for name, nodes in labels.items():
        stem, _, number = name.rpartition("_")
        if names.key(stem) != "label" or not number.isdigit():
            continue
        # How far from each of the six faces the set reaches.
        with np.errstate(invalid="ignore"):
            least, most = (global_box(comm, x[nodes]) - lower) / (upper - lower)
        reach = np.nan_to_num([most, 1 - least], nan=1.0)
        for side in (0, 1):
            if reach[side, axis] <= min(_FACE_DEPTH, reach.min()):
                near[side].append(name)
    return [side[0] if all(len(each) == 1 for each in near) else None for side in near]
