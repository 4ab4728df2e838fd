"""Checks the indexes and shapes in a loaded learner that scikit-learn's native code follows without checking.

A wrong one there is no exception, but a crash or an endless loop. All else in a learner is NumPy's to check.
"""

from typing import Any

import numpy as np
from scipy.sparse import issparse


def check_structure(part: Any, n_inputs: int, seen: set[int] | None = None) -> None:
    """Raises ValueError unless ``part``, and all within it, is safe to run on records with ``n_inputs`` columns."""
    seen = set() if seen is None else seen
    attributes = getattr(part, "__dict__", {})
    # An ensemble may show each member only some of the columns.
    n_inputs = min(n_inputs, attributes.get("n_features_in_", n_inputs))
    name = type(part).__name__
    if name in _CHECKS:
        _require(_CHECKS[name](part, n_inputs), name)
    if "support_vectors_" in attributes:
        _require(_support_vectors_agree(attributes, n_inputs), name)
    if "_fit_X" in attributes:
        _require(_neighbours_agree(attributes, n_inputs), name)
    if issparse(part):
        part.check_format(full_check=True)
    if id(part) not in seen and not isinstance(part, type):
        seen.add(id(part))
        for member in _members(part):
            check_structure(member, n_inputs, seen)


def _require(sound: Any, name: str) -> None:
    if not sound:
        raise ValueError(f"a {name} in it points outside its own arrays")


def _members(part: Any) -> list[Any]:
    if isinstance(part, np.ndarray):
        return list(part.flat) if part.dtype == object else []
    if isinstance(part, list | tuple):
        return list(part)
    return list((part if isinstance(part, dict) else getattr(part, "__dict__", {})).values())


def _within(indexes: np.ndarray, end: int) -> bool:
    return bool(((indexes >= 0) & (indexes < end)).all())


def _splits_are_sound(left: np.ndarray, right: np.ndarray, feature: np.ndarray, splits: np.ndarray, n: int) -> bool:
    """Children come after their parent, so that every walk ends. ``splits`` masks the nodes that are no leaves."""
    parents = np.flatnonzero(splits)
    children_follow = all(((own[splits] > parents) & (own[splits] < len(splits))).all() for own in (left, right))
    return len(splits) > 0 and children_follow and _within(feature[splits], n)


def _tree_is_sound(tree: Any, n_inputs: int) -> bool:
    if tree.node_count != tree.capacity or tree.node_count < 1 or tree.n_outputs != 1 or tree.max_n_classes != 1:
        return False  # before any of its arrays is read
    return _splits_are_sound(tree.children_left, tree.children_right, tree.feature, tree.children_left != -1, n_inputs)


def _boosted_tree_is_sound(predictor: Any, n_inputs: int) -> bool:
    nodes = predictor.nodes
    splits = nodes["is_leaf"] == 0
    # A split on categories follows indexes of its own, and readings are never categories.
    numeric = nodes.ndim == 1 and not nodes["is_categorical"].any()
    return numeric and _splits_are_sound(nodes["left"], nodes["right"], nodes["feature_idx"], splits, n_inputs)


def _search_tree_is_sound(tree: Any, n_inputs: int) -> bool:
    """Node k of a KDTree or BallTree has the children 2k + 1 and 2k + 2, and a range of the ordered points."""
    points, order, nodes, bounds = map(np.asarray, tree.get_arrays())
    parents = np.flatnonzero(nodes["is_leaf"] == 0)
    n_bounds = 2 if type(tree).__name__.startswith("KD") else 1
    return (
        points.shape == (len(order), n_inputs)
        and len(nodes) > 0
        and bounds.shape == (n_bounds, len(nodes), n_inputs)
        and _within(order, len(points))
        and _within(nodes["idx_start"], len(points) + 1)
        and _within(nodes["idx_end"], len(points) + 1)
        and _within(2 * parents + 2, len(nodes))
    )


def _neighbours_agree(learner: dict[str, Any], n_inputs: int) -> bool:
    return bool(learner["_fit_X"].shape == (learner["n_samples_fit_"], n_inputs))


def _support_vectors_agree(learner: dict[str, Any], n_inputs: int) -> bool:
    count = len(learner["support_"])
    return bool(
        learner["kernel"] != "precomputed"
        and learner["support_vectors_"].shape == (count, n_inputs)
        and learner["_dual_coef_"].shape == (1, count)
        and learner["_intercept_"].shape == (1,)
        and learner["_n_support"].shape == (2,)
        and _within(learner["_n_support"], count + 1)
    )


_CHECKS = {
    "Tree": _tree_is_sound,
    "TreePredictor": _boosted_tree_is_sound,
    "KDTree": _search_tree_is_sound,
    "BallTree": _search_tree_is_sound,
}
