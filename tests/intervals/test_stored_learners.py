import io
import json
import zipfile

import numpy as np
import pytest

from monitor.errors import InputError
from monitor.intervals.learners import check_learner, make_learner, stored
from monitor.intervals.skops_learner import load_learner

X = np.random.default_rng(0).uniform(size=(200, 3))


def fitted(name, **parameters):
    return stored(make_learner(name, parameters).fit(X, X.sum(axis=1)), name, 3)


def members(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def with_array(files, name, array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return zipped(files | {name: buffer.getvalue()})


def arrays(files):
    return {name: np.load(io.BytesIO(content)) for name, content in files.items() if name.endswith(".npy")}


@pytest.mark.parametrize(
    ("name", "parameters", "columns"),
    [
        ("tree", {}, ["left_child", "right_child", "feature"]),
        ("random_forest", {"n_estimators": 2}, ["left_child", "right_child", "feature"]),
        ("sklearn.ensemble.GradientBoostingRegressor", {"n_estimators": 2}, ["left_child", "feature"]),
        ("boosted_trees", {"max_iter": 2}, ["left", "right", "feature_idx"]),
        ("knn", {}, ["idx_start", "idx_end"]),
        ("knn", {"algorithm": "ball_tree"}, ["idx_end"]),
    ],
)
def test_an_index_outside_a_tree_is_refused_as_corrupt(name, parameters, columns):
    files = members(fitted(name, **parameters))
    member, nodes = next(item for item in arrays(files).items() if columns[0] in (item[1].dtype.names or ()))
    for column in columns:
        for index in (2**30, -5):
            damaged = nodes.copy()
            damaged[column][0] = np.array(index).astype(nodes.dtype[column])
            with pytest.raises(InputError, match="corrupt"):
                load_learner(with_array(files, member, damaged), 3)


def test_a_tree_that_leads_back_to_its_root_is_refused():
    files = members(fitted("tree"))
    member, nodes = next(item for item in arrays(files).items() if item[1].dtype.names)
    nodes["right_child"][0] = 0
    with pytest.raises(InputError, match="corrupt"):
        load_learner(with_array(files, member, nodes), 3)


def test_a_tree_that_miscounts_its_nodes_is_refused():
    files = members(fitted("tree"))
    schema = json.loads(files["schema.json"])
    schema["content"]["content"]["tree_"]["content"]["content"]["node_count"]["content"] = "2"
    with pytest.raises(InputError, match="corrupt"):
        load_learner(zipped(files | {"schema.json": json.dumps(schema).encode()}), 3)


@pytest.mark.parametrize(("name", "parameters"), [("svr", {}), ("knn", {}), ("boosted_trees", {"max_iter": 1})])
def test_no_array_cut_short_or_full_of_wild_indexes_crashes_the_process(name, parameters):
    files = members(fitted(name, **parameters))
    refused = 0
    for member, array in arrays(files).items():
        variants = [array[:1]] if array.ndim else []
        variants += [np.full_like(array, 2**30)] if array.dtype.kind == "i" else []
        for damaged in variants:
            try:
                learner = load_learner(with_array(files, member, damaged), 3)
            except InputError:
                refused += 1
                continue
            try:
                assert len(learner.predict(X)) == len(X)
            except (ValueError, IndexError):
                refused += 1  # the trial record of every loaded model meets this
    assert refused


def test_a_learner_that_cannot_be_stored_is_refused_before_the_fit():
    check_learner("sklearn.linear_model.HuberRegressor", {})
    with pytest.raises(InputError, match=r"model\.learner.*cannot be stored"):
        check_learner("sklearn.gaussian_process.GaussianProcessRegressor", {})
    with pytest.raises(InputError, match="ChebyshevDistance"):
        check_learner("knn", {"metric": "chebyshev"})
