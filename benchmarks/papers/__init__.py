"""Reruns the four papers' experiments, and prints each paper's figure beside ours. ± is one standard error."""

import numpy as np


def with_error(values: np.ndarray, digits: int = 3) -> str:
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"
