"""The nodes, elements and entities of gmsh's versions 2, 4.0 and 4.1, with all their tags."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from dolfinx_netms.base.arrays import Floats, Indices
from dolfinx_netms.io.formats.gmsh_sections import Section

#: The physical groups of each entity, by its dimension and tag.
Groups = dict[tuple[int, int], tuple[int, ...]]

#: For each shape: its dimension, its types from order 1 on, and its nodes at the order n − 1.
_SHAPES = (
    (1, (1, 8, 26, 27, 28, *range(62, 67)), lambda n: n),
    (2, (2, 9, 21, 23, 25, *range(42, 47)), lambda n: n * (n + 1) // 2),
    (2, (3, 10, 36, 37, 38, *range(47, 52)), lambda n: n**2),
    (3, (4, 11, 29, 30, 31, *range(71, 76)), lambda n: n * (n + 1) * (n + 2) // 6),
    (3, (5, 12, *range(92, 99)), lambda n: n**3),
    (3, (6, 13, 90, 91, *range(106, 111)), lambda n: n**2 * (n + 1) // 2),
    (3, (7, 14, *range(118, 125)), lambda n: n * (n + 1) * (2 * n + 1) // 6),
)
#: Each type's dimension and number of nodes: the point, incomplete elements, and the others.
ELEMENT_TYPES = {15: (0, 1), 16: (2, 8), 17: (3, 20), 18: (3, 15), 19: (3, 13), 20: (2, 9)}
ELEMENT_TYPES |= {22: (2, 12), 24: (2, 15), 32: (3, 22), 33: (3, 28)}
ELEMENT_TYPES |= {39: (2, 12), 40: (2, 16), 41: (2, 20)}
ELEMENT_TYPES |= {
    kind: (dim, nodes(n)) for dim, kinds, nodes in _SHAPES for n, kind in enumerate(kinds, 2)
}


@dataclass(frozen=True)
class ElementBlock:
    """Elements of one type: their tags, the tags of their nodes, and the groups that all are in."""

    dim: int
    tags: Indices
    nodes: Indices
    groups: tuple[int, ...]


def read_entities(section: Section, version: float) -> Groups:
    """The groups of the model's entities, or of those of its partitions."""
    is_partitioned = section.name == "PartitionedEntities"
    if is_partitioned:
        _, ghosts = section.take("size", 2)
        section.take("int", 2 * ghosts)
    found = {}
    for dim, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            (tag,) = section.take("int", 1)
            parent_dim = section.take("int", 2)[0] if is_partitioned else dim
            if is_partitioned:
                _counted(section)
            section.take("double", 3 if dim == 0 and version >= 4.1 else 6)
            # A negative tag only turns the entity around.
            groups = tuple(map(abs, _counted(section)))
            # Where partitions meet, the groups are those of the entity that was cut.
            found[dim, tag] = groups if parent_dim == dim else ()
            if dim:
                _counted(section)
    return found


def _counted(section: Section) -> list[int]:
    return section.take("int", section.take("size", 1)[0])


def read_nodes(section: Section, version: float) -> tuple[Indices, Floats]:
    """The nodes' tags and coordinates."""
    if version < 4:
        tags, x = section.rows(section.count_in_text(), ("int", 1), ("double", 3))
        return tags[:, 0], x
    parts = [(np.empty(0, np.int64), np.empty((0, 3)))]
    for _ in range(_block_count(section, version)):
        dim, _, is_parametric, count = _block_header(section, version)
        place = ("double", 3 + dim * bool(is_parametric))
        if version < 4.1:
            tags, x = section.rows(count, ("int", 1), place)
        else:
            (tags,), (x,) = section.rows(count, ("size", 1)), section.rows(count, place)
        parts.append((tags[:, 0], x[:, :3]))
    return np.concatenate([tags for tags, _ in parts]), np.concatenate([x for _, x in parts])


def _block_count(section: Section, version: float) -> int:
    return section.take("size", 2 if version < 4.1 else 4)[0]


def _block_header(section: Section, version: float) -> tuple[int, int, int, int]:
    """The entity's dimension and tag, a type or a flag, and the number of rows."""
    first, second, kind = section.take("int", 3)
    dim, tag = (second, first) if version < 4.1 else (first, second)
    if dim not in range(4):
        raise section.fault(f"a block above has dimension {dim}; is the count before it wrong?")
    return dim, tag, kind, section.take("size", 1)[0]


def _element_type(section: Section, kind: float) -> tuple[int, int]:
    if kind not in ELEMENT_TYPES:
        raise section.fault(f"the element type {kind:g} is not known; save the lines alone")
    return ELEMENT_TYPES[int(kind)]


def read_elements(section: Section, version: float, groups: Groups) -> list[ElementBlock]:
    """The elements, in the file's order."""
    if version < 4:
        return _elements_of_version_2(section)
    blocks = []
    integer = "int" if version < 4.1 else "size"
    for _ in range(_block_count(section, version)):
        entity_dim, entity, kind, count = _block_header(section, version)
        dim, width = _element_type(section, kind)
        tags, nodes = section.rows(count, (integer, 1), (integer, width))
        blocks.append(ElementBlock(dim, tags[:, 0], nodes, groups.get((entity_dim, entity), ())))
    return blocks


def _elements_of_version_2(section: Section) -> list[ElementBlock]:
    """Each element has its own attributes, of which the first is its group."""
    blocks = []
    left = section.count_in_text()
    while left > 0:
        if section.is_binary:
            kind, count, attributes = section.take("int", 3)
        else:
            kind, count, attributes = _run_of_like_rows(section, left)
        dim, width = _element_type(section, kind)
        if count < 1 or attributes < 0:
            raise section.fault("an element is damaged")
        leading = 1 if section.is_binary else 3
        first, own, nodes = section.rows(
            count, ("int", leading), ("int", attributes), ("int", width)
        )
        start = 0
        for group, run in groupby(own[:, 0].tolist() if attributes else [None] * count):
            rows = slice(start, start := start + len(list(run)))
            blocks.append(
                ElementBlock(dim, first[rows, 0], nodes[rows], () if group is None else (group,))
            )
        left -= count
    return blocks


def _run_of_like_rows(section: Section, most: int) -> tuple[int, int, int]:
    """The next element's type, how many like it follow in a row, and their attributes' count."""
    numbers = section.unread()
    if len(numbers) < 3 or not 0 <= numbers[2] < len(numbers):
        raise section.fault("the section is damaged or cut short")
    width = 3 + int(numbers[2]) + _element_type(section, numbers[1])[1]
    count = max(min(most, len(numbers) // width, 4096), 1)
    rows = numbers[: count * width]
    is_like = (rows[1::width] == numbers[1]) & (rows[2::width] == numbers[2])
    return int(numbers[1]), int(np.append(is_like, False).argmin()), int(numbers[2])
