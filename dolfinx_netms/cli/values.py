"""The kinds of value that options take."""

import argparse
import math
from collections.abc import Callable


def _checked[T](
    convert: Callable[[str], T], holds: Callable[[T], bool], expected: str
) -> Callable[[str], T]:
    def parse(text: str) -> T:
        try:
            if holds(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}")

    return parse


def _label_and_value(text: str) -> tuple[str, float]:
    label, _, value = text.rpartition("=")
    return label, float(value)


number = _checked(float, math.isfinite, "a finite number")
positive = _checked(float, lambda value: 0 < value < math.inf, "a positive number")
fraction = _checked(float, lambda value: 0 < value < 1, "a number between 0 and 1")
count = _checked(int, lambda value: 0 < value < 2**62, "a whole number of at least 1")
seed = _checked(int, lambda value: value >= 0, "a whole number of at least 0")
grid = _checked(
    lambda text: [int(part) for part in text.split(",")],
    lambda cells: len(cells) <= 3 and min(cells) > 0,
    "one to three positive whole numbers, such as 5 or 8,8,4",
)
condition = _checked(
    _label_and_value, lambda pair: bool(pair[0]) and math.isfinite(pair[1]), "LABEL=NUMBER"
)
option = _checked(lambda text: text.partition("=")[::2], lambda pair: bool(pair[0]), "NAME=VALUE")
