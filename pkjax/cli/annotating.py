"""The columns that --groups, --known and --weights name, which are read but not fitted."""

import numpy as np

from pkjax.data.io import FileColumn
from pkjax.data.weights import as_weights, weight_faults


def _names(column: FileColumn) -> np.ndarray:
    """Whole numbers stay numbers, so that group 10 comes after group 2."""
    labels = column.labels()
    if all(label is None or _is_whole(label) for label in set(labels)):
        return np.array([label and int(label) for label in labels], object)
    return labels


def _is_whole(label: str) -> bool:
    return len(label) < 16 and label.removeprefix("-").isdecimal() and str(int(label)) == label


def _groups(column: FileColumn) -> np.ndarray:
    names = _names(column)
    if (gaps := np.equal(names, np.array(None))).any():
        raise column.fault(int(gaps.argmax()), "is a missing group. Fill it in, or skip the line.")
    return names


def _weights(column: FileColumn) -> np.ndarray:
    if column.signs:
        raise column.fault(min(column.signs), "has a sign such as <, but a weight must be exact.")
    for cells, fault in weight_faults(values := column.values()):
        raise column.fault(int(cells.argmax()), fault)
    return as_weights(values)


READERS = {"groups": _groups, "known": _names, "weights": _weights}
