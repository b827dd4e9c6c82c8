"""The table of parameter blocks: the pose of each view, its intensity corrections, and the source.

The calibration's x, like every pose table, has shape (views, blocks), with the columns in the order of this table.
A block is its own column index, as in ``x[:, SHIFT_U]``, and a global block has the same value in every row.

The command's help is generated from this table, so this module imports nothing that is slow to load.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import Enum, auto


class Unit(Enum):
    """The unit of a parameter in Python, which also determines its effect on a view."""

    # These displace a point on the detector: by a constant, or in proportion to its distance from the centre.
    COLUMN = auto()
    ROW = auto()
    RADIAN = auto()
    MAGNIFICATION = auto()
    PER_DEPTH = auto()  # a magnification in proportion to a point's depth along the beam
    # These change the measured values.
    LINE_INTEGRAL = auto()
    FRACTION = auto()
    PER_COLUMN = auto()
    PER_LINE_INTEGRAL = auto()


@dataclass(frozen=True)
class Notation:
    """How a value is stored and displayed: multiplied by `factor`, with one of three spellings of its unit."""

    factor: float = 1.0
    nexus: str = ""
    word: str = ""
    symbol: str = ""


_NOTATIONS = {
    Unit.RADIAN: Notation(180 / math.pi, "deg", "degrees", "deg"),
    Unit.COLUMN: Notation(1.0, "pixel", "pixels", "px"),
    Unit.ROW: Notation(1.0, "pixel", "pixels", "px"),
    Unit.PER_COLUMN: Notation(1.0, "1/pixel", "per pixel", "/px"),
}


class MeanRule(Enum):
    """What determines a block's mean over the views."""

    GAUGE = auto()  # moving or rescaling the sample changes it, so it keeps its nominal value
    CENTRE = auto()  # it is the position of the rotation axis, and is always fitted
    AXIS_TILT = auto()  # it is a direction of the axis, and is fitted if it is significant
    AIR = auto()  # the volume could absorb it, so it is measured in the air beside the sample
    SELECTED = auto()  # it is zero, unless it explains a large fraction of the residual
    SOURCE = auto()  # it is a coordinate of the source, and is fitted if the beam is divergent


@dataclass(frozen=True, eq=False)
class ParameterBlock:
    """A named block of x, with one value per view or one global value.

    Attributes
    ----------
    index : int
        Its column in x.
    name : str
        As in result files, tables and `--calibrate`.
    precedence : int
        Where two blocks explain the same residual, it is attributed to the one with the lower number.
    min_row_count : int
        The detector rows needed to estimate it.
    label : str
        Follows its name in plot titles.
    is_global : bool
        Whether all views have the same value.
    neutral : float
        The value at which it has no effect.
    in_every_result : bool
        False if a result file of an older format may lack it. It is then neutral.
    signals : tuple of str
        For an intensity term, the signals in which a compact sample can have it.
    """

    index: int
    name: str
    unit: Unit
    mean_rule: MeanRule
    precedence: int
    min_row_count: int = 1
    label: str = ""
    is_global: bool = False
    neutral: float = 0.0
    in_every_result: bool = True
    signals: tuple[str, ...] = ()

    def __index__(self) -> int:
        return self.index

    def __reduce__(self) -> tuple[Callable[[int], ParameterBlock], tuple[int]]:
        """Blocks are compared by identity, so a worker must unpickle each as its own row of the table."""
        return _get_block, (self.index,)

    @property
    def is_pose(self) -> bool:
        return (self.unit in (Unit.COLUMN, Unit.ROW) or self.scales_with_radius) and not self.is_source

    @property
    def is_source(self) -> bool:
        return self.mean_rule is MeanRule.SOURCE

    @property
    def is_geometric(self) -> bool:
        """Whether it changes the projector, and not the measured values."""
        return self.is_pose or self.is_source

    @property
    def scales_with_radius(self) -> bool:
        """Whether it displaces each point in proportion to its coordinates, as a rotation does and a shift does not."""
        return self.unit in (Unit.RADIAN, Unit.MAGNIFICATION)

    @property
    def is_rotation(self) -> bool:
        return self.unit is Unit.RADIAN

    @property
    def is_axis_tilt(self) -> bool:
        return self.mean_rule is MeanRule.AXIS_TILT

    @property
    def notation(self) -> Notation:
        return _NOTATIONS.get(self.unit, Notation())

    @property
    def errors_name(self) -> str:
        """The name of its standard errors in result files and tables."""
        return f"{self.name}_errors"


# The pose comes first. In transmission, a gain of the counts is a background of their logarithm.
PARAMETER_BLOCKS = (
    ANGLE := ParameterBlock(0, "angle", Unit.RADIAN, MeanRule.GAUGE, precedence=7),
    SHIFT_U := ParameterBlock(1, "shift_u", Unit.COLUMN, MeanRule.CENTRE, precedence=1, label="across the axis"),
    SHIFT_V := ParameterBlock(
        2, "shift_v", Unit.ROW, MeanRule.GAUGE, precedence=2, min_row_count=6, label="along the axis"
    ),
    ROLL := ParameterBlock(
        3, "roll", Unit.RADIAN, MeanRule.AXIS_TILT, precedence=6, min_row_count=12, label="about the beam"
    ),
    PITCH := ParameterBlock(
        4, "pitch", Unit.RADIAN, MeanRule.AXIS_TILT, precedence=8, min_row_count=12, label="toward the beam"
    ),
    SCALE := ParameterBlock(
        5, "scale", Unit.MAGNIFICATION, MeanRule.GAUGE, precedence=9, min_row_count=12, label="about the middle",
        neutral=1.0, in_every_result=False,
    ),
    BACKGROUND := ParameterBlock(
        6, "background", Unit.LINE_INTEGRAL, MeanRule.AIR, precedence=0, signals=("transmission", "linear", "counts")
    ),
    GAIN := ParameterBlock(7, "gain", Unit.FRACTION, MeanRule.GAUGE, precedence=3, signals=("linear", "counts")),
    SELF_ABSORPTION := ParameterBlock(
        8, "self_absorption", Unit.PER_COLUMN, MeanRule.SELECTED, precedence=4, signals=("linear", "counts")
    ),
    HARDENING := ParameterBlock(
        9, "hardening", Unit.PER_LINE_INTEGRAL, MeanRule.SELECTED, precedence=5, is_global=True,
        signals=("transmission", "linear"),
    ),
    # The perspective is the reciprocal of the source's distance, so that it is zero for a parallel beam.
    PERSPECTIVE := ParameterBlock(10, "perspective", Unit.PER_DEPTH, MeanRule.SOURCE, precedence=10, is_global=True),
    SOURCE_U := ParameterBlock(11, "source_u", Unit.COLUMN, MeanRule.SOURCE, precedence=11, is_global=True),
    SOURCE_V := ParameterBlock(
        12, "source_v", Unit.ROW, MeanRule.SOURCE, precedence=12, min_row_count=12, is_global=True
    ),
)  # fmt: skip
POSE = tuple(block for block in PARAMETER_BLOCKS if block.is_pose)
SOURCE = tuple(block for block in PARAMETER_BLOCKS if block.is_source)
# A result stores these only where they are nonzero.
INTENSITY_CORRECTIONS = tuple(block for block in PARAMETER_BLOCKS if not block.is_geometric and block is not BACKGROUND)
PARAMETERS = tuple(block.name for block in POSE)
ANGULAR = tuple(block.name for block in POSE if block.is_rotation)


def _get_block(index: int) -> ParameterBlock:
    return PARAMETER_BLOCKS[index]


def get_indices(blocks: Iterable[ParameterBlock]) -> list[int]:
    """Return the columns of several blocks, as in ``x[:, get_indices(POSE)]``."""
    return [block.index for block in blocks]
