"""Writes format-1/estimators.pickle.gz: the public estimator as a user of 0.1 may have saved it, on simulated data.

Run it in a checkout of commit 646360e:

    PYTHONPATH=. python PATH/TO/make_pickles.py
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
from monitor.model.local_regression import LocalPolynomialRegressor

from monitor import BootstrapIntervalRegressor

rng = np.random.default_rng(0)
features = rng.uniform(size=(200, 2))
observed = 3 * features[:, 0] + rng.normal(size=200)
saved = []
for learner in (None, LocalPolynomialRegressor()):
    estimator = BootstrapIntervalRegressor(learner, n_bootstrap=3, random_state=0).fit(features, observed)
    saved.append((estimator, features[:20], estimator.predict_interval(features[:20], 0.1)))
path = Path(__file__).parent / "format-1" / "estimators.pickle.gz"
path.write_bytes(gzip.compress(pickle.dumps(saved), mtime=0))
