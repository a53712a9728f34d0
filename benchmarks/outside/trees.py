"""Problems with conditional inputs: each is a function, its space, and its least value if known."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import gpsample as gs


def _jenatton(x1: int, x2: int, x3: int, r8: float, r9: float, **leaves: float | None) -> float:
    (number, value), *_ = ((i, own) for i, own in enumerate(leaves.values(), 1) if own is not None)
    return value**2 + 0.1 * number + (r9 if x1 else r8)


def _goldstein(**point: float | None) -> float:
    from smt.problems import HierarchicalGoldstein

    row = np.array([[value or 0 for value in point.values()]], float)
    return HierarchicalGoldstein()(row).item()


@cache
def _diabetes() -> Any:
    from sklearn.datasets import load_diabetes

    return load_diabetes(return_X_y=True, scaled=False)


def _pipeline(reduce: str, model: str, **p: Any) -> float:
    """The RMSE over three folds of scikit-learn's diabetes data (Efron et al. 2004)."""
    from sklearn import decomposition, feature_selection, linear_model, neighbors, svm, tree
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    reducers = {"none": "passthrough", "pca": decomposition.PCA(p["kept"])}
    reducers["best"] = feature_selection.SelectKBest(feature_selection.f_regression, k=p["kept"])
    models = {
        "svr": svm.SVR(kernel=p["kernel"], C=p["C"], gamma=p["gamma"] or "scale"),
        "ridge": linear_model.Ridge(p["alpha"]),
        "neighbours": neighbors.KNeighborsRegressor(p["neighbours"]),
        "tree": tree.DecisionTreeRegressor(min_samples_leaf=p["leaf"], random_state=0),
    }
    steps = make_pipeline(StandardScaler(), reducers[reduce], models[model])
    return -cross_val_score(steps, *_diabetes(), cv=3, scoring="neg_root_mean_squared_error").mean()


def _flag(**when: int) -> gs.Choice:
    return gs.Choice([0, 1], when=when)


def _share(**when: int) -> gs.Real:
    return gs.Real(0, 1, when=when)


_JENATTON = {"x1": _flag(), "x2": _flag(x1=0), "x3": _flag(x1=1)}
_JENATTON |= {"x4": _share(x2=0), "x5": _share(x2=1), "x6": _share(x3=0), "x7": _share(x3=1)}
_JENATTON |= {"r8": _share(x1=0), "r9": _share(x1=1)}
_GOLDSTEIN = {
    "w": gs.Choice(range(4)),
    "cosine": gs.Integer(0, 1),
    **dict.fromkeys(["x1", "x2"], gs.Real(0, 100)),
    "x3": gs.Real(0, 100, when={"w": [1, 3]}),
    "x4": gs.Real(0, 100, when={"w": [2, 3]}),
    "x5": gs.Real(0, 100),
    "z1": gs.Integer(0, 2, when={"w": [0, 2]}),
    "z2": gs.Integer(0, 2, when={"w": [0, 1]}),
    **dict.fromkeys(["z3", "z4"], gs.Integer(0, 2)),
}
_PIPELINE = {
    "reduce": gs.Choice(["none", "pca", "best"]),
    "kept": gs.Integer(1, 9, when={"reduce": ["pca", "best"]}),
    "model": gs.Choice(["svr", "ridge", "neighbours", "tree"]),
    "kernel": gs.Choice(["rbf", "linear"], when={"model": "svr"}),
    "C": gs.Real(0.1, 1000, log=True, when={"model": "svr"}),
    "gamma": gs.Real(1e-3, 1, log=True, when={"kernel": "rbf"}),
    "alpha": gs.Real(1e-2, 1e4, log=True, when={"model": "ridge"}),
    "neighbours": gs.Integer(1, 100, log=True, when={"model": "neighbours"}),
    "leaf": gs.Integer(1, 100, log=True, when={"model": "tree"}),
}
TREES: dict[str, tuple[Callable[..., float], dict[str, Any], float | None]] = {
    "Jenatton": (_jenatton, _JENATTON, 0.1),
    "Hierarchical Goldstein": (_goldstein, _GOLDSTEIN, None),
    "A scikit-learn pipeline": (_pipeline, _PIPELINE, None),
}
