"""Seeded data for hypergradient problems of realistic size.

Each function returns training data, the data of an outer loss, and the u to differentiate at.
Timings stay comparable only while the random draws keep their order.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

Workload = dict[str, Any]


def tall(seed: int = 0, rows: int = 40_000, cols: int = 300) -> Workload:
    """Logistic regression on dense features that are correlated and badly scaled.

    The problem is `Logistic(A, b) + Ridge(u)`, and the outer loss `Logistic(A_val, b_val)`.
    """
    rng = np.random.default_rng(seed)
    features = _factor_model(rng, _with_validation(rows), cols, factors=20)
    signs = _draw_signs(rng, features)
    scales = 10 ** rng.uniform(-0.75, 0.75, cols)
    return _split(rows, A=features * scales, b=signs) | {"u": rng.uniform(0.5, 5.0, cols)}


def sparse(seed: int = 0, rows: int = 40_000, cols: int = 50_000, per_row: int = 60) -> Workload:
    """The problem of `tall`, on documents of `per_row` words that follow Zipf's law."""
    rng = np.random.default_rng(seed)
    documents = _with_validation(rows)
    zipf = 1 / (10 + np.arange(cols))
    word = rng.choice(cols, documents * per_row, p=zipf / zipf.sum())
    document = np.arange(word.size) // per_row
    counts = csr_array((np.ones(word.size), (document, word)), shape=(documents, cols))
    signs = _draw_signs(rng, counts)
    return _split(rows, A=counts, b=signs) | {"u": rng.uniform(0.5, 5.0, cols)}


def cleaning(seed: int = 0, rows: int = 10_000, cols: int = 200, classes: int = 10) -> Workload:
    """Softmax regression with a weight for each sample; 30% of the training labels are random.

    The problem is `Softmax(A, y, weights=u) + Ridge(ridge)`, and the outer loss
    `Softmax(A_val, y_val)`.
    """
    rng = np.random.default_rng(seed)
    features = _factor_model(rng, _with_validation(rows), cols, factors=30)
    logits = _rescaled(features @ rng.standard_normal((cols, classes)), spread=3)
    # The largest logit after Gumbel noise is a draw from the softmax.
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    spoilt = np.flatnonzero(rng.random(rows) < 0.3)
    labels[spoilt] = rng.integers(classes, size=rows)[spoilt]
    settings = {"u": rng.uniform(0.2, 1.0, rows), "ridge": 1.0, "classes": classes}
    return _split(rows, A=features, y=labels) | settings


def denoise(seed: int = 0, side: int = 256) -> Workload:
    """Total-variation denoising of a picture of 30 discs, with a weight for each pixel.

    The problem is `Distance(noisy) + SmoothTV(u, eps)`, and the outer loss `Distance(clean)`.
    """
    rng = np.random.default_rng(seed)
    shape, axis = (side, side), np.arange(side) / side
    clean = np.zeros(shape)
    for down, across, size, grey in rng.random((30, 4)):
        squared_distance = np.add.outer((axis - down) ** 2, (axis - across) ** 2)
        clean[squared_distance < (0.03 + 0.2 * size) ** 2] = grey
    noisy = clean + 0.1 * rng.standard_normal(shape)
    return {"noisy": noisy, "clean": clean, "u": rng.uniform(0.05, 0.15, shape), "eps": 0.01}


def lasso(seed: int = 0, rows: int = 1000, cols: int = 20_000, relevant: int = 50) -> Workload:
    """Sparse regression on a Gaussian design. At the default sizes about 100 features are active.

    The problem is `LeastSquares(A, y) + L1(u)`, and the outer loss `LeastSquares(A_val, y_val)`.
    """
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((_with_validation(rows), cols))
    effects = rng.choice([-1.0, 1.0], min(relevant, cols))
    columns = rng.choice(cols, effects.size, replace=False)
    targets = features[:, columns] @ effects + rng.standard_normal(len(features))
    # The noise pulls on a feature with a spread of √rows, and a few pulls exceed this.
    return _split(rows, A=features, y=targets) | {"u": 4.0 * rows**0.5}


def wide(seed: int = 0, rows: int = 100, cols: int = 3000) -> Workload:
    """Ridge regression on far more features than samples, with scales that span four decades.

    The problem is `LeastSquares(A, y) + Ridge(u)`, and the outer loss `LeastSquares(A_val, y_val)`.
    """
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((_with_validation(rows), cols)) * 10 ** rng.uniform(-2, 2, cols)
    return _split(rows, A=features, y=rng.standard_normal(len(features))) | {"u": 1.0}


def denoise_box(seed: int = 0, side: int = 256) -> Workload:
    """`denoise` with `Box(*box)` added, which binds where the picture is black."""
    return denoise(seed, side) | {"box": (0.0, 1.0)}


def denoise_sharp(seed: int = 0, side: int = 256) -> Workload:
    """`denoise` with almost no smoothing."""
    return denoise(seed, side) | {"eps": 1e-6}


def _with_validation(rows: int) -> int:
    return rows + rows // 4


def _split(rows: int, **tables: Any) -> Workload:
    training = {name: table[:rows] for name, table in tables.items()}
    return training | {f"{name}_val": table[rows:] for name, table in tables.items()}


def _factor_model(rng: np.random.Generator, rows: int, cols: int, factors: int) -> np.ndarray:
    scores, loadings = rng.standard_normal((rows, factors)), rng.standard_normal((factors, cols))
    return scores @ loadings / np.sqrt(factors) + 0.5 * rng.standard_normal((rows, cols))


def _rescaled(values: np.ndarray, spread: float) -> np.ndarray:
    return spread * values / values.std()


def _draw_signs(rng: np.random.Generator, features: Any) -> np.ndarray:
    """Labels of ±1 from a logistic model with random coefficients."""
    rows, cols = features.shape
    logits = _rescaled(features @ rng.standard_normal(cols), spread=2)
    chance = 1 / (1 + np.exp(-logits))
    return np.where(rng.random(rows) < chance, 1.0, -1.0)
