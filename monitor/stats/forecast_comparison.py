"""Hansen's test of superior predictive ability (SPA), as Yap uses it to compare two forecasts."""

import numpy as np

from monitor.stats.resampling import block_length


def spa_p_value(
    benchmark_losses: np.ndarray, rival_losses: np.ndarray, seed: int, length: int | None = None, replicates: int = 2000
) -> float:
    """Hansen's test (7), by the stationary bootstrap. A small value says that a rival beats the benchmark.

    ``rival_losses`` has one column for each rival, or is a single series.
    """
    from arch.bootstrap import SPA

    rivals = rival_losses.reshape(len(benchmark_losses), -1)
    advantage = benchmark_losses[:, None] - rivals
    if advantage.mean(axis=0).max() <= 0:
        return 1.0  # the statistic is at its floor of zero
    length = length or block_length(advantage[:, 0])
    test = SPA(benchmark_losses, rivals, block_size=length, reps=replicates, seed=seed)
    test.compute()
    return float(test.pvalues["consistent"])
