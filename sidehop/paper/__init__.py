"""The paper's figures, worked out anew. docs/paper.md lists the parameters that it leaves out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """The curves of one of the paper's figures, ready to be saved or drawn."""

    title: str
    x_label: str
    y_label: str
    x: Sequence[float]
    curves: Mapping[str, Sequence[float]]
    log_x: bool = False
    log_y: bool = False
