"""Seeded data for hypergradient problems of realistic size.

Each function returns training data, the data of an outer loss, and the u to differentiate at.
Timings stay comparable only while the random draws keep their order.
"""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array, eye_array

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


def deblur(seed: int = 0, side: int = 256) -> Workload:
    """The discs of `denoise`, under a periodic 9 × 9 Gaussian blur and a little noise.

    The problem is `LeastSquares(Convolution(kernel), blurred) + SmoothTV(u, eps)`.
    """
    rng, clean = np.random.default_rng(seed), denoise(seed, side)["clean"]
    bell = np.exp(-((np.arange(-4, 5) / 1.5) ** 2) / 2)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    blurred = ndimage.convolve(clean, kernel, mode="wrap") + 0.02 * rng.standard_normal(clean.shape)
    u = rng.uniform(0.003, 0.009, clean.shape)
    return {"kernel": kernel, "blurred": blurred, "clean": clean, "u": u, "eps": 0.01}


def filters(seed: int = 0, batch: int = 16, side: int = 32) -> Workload:
    """A batch of noisy pictures, and eight filters of 5 × 5 that they share.

    Each problem is `Distance(noisy) + Charbonnier(Convolution(u), 0, eps=eps)`.
    """
    rng = np.random.default_rng(seed)
    clean = np.stack([denoise(batch * seed + k, side)["clean"] for k in range(batch)])
    u = 0.01 * rng.standard_normal((8, 5, 5))
    u -= u.mean(axis=(1, 2), keepdims=True)
    noisy = clean + 0.1 * rng.standard_normal(clean.shape)
    return {"noisy": noisy, "clean": clean, "u": u, "eps": 0.001}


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


def many(seed: int = 0, batch: int = 4096, rows: int = 60, cols: int = 8) -> Workload:
    """A batch of small problems like `tall`. Every array has the batch axis first."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((batch, rows + rows // 3, cols))
    signs = _draw_signs(rng, features)
    features *= 10 ** rng.uniform(-0.5, 0.5, (batch, 1, cols))
    return _split_each(rows, A=features, b=signs) | {"u": rng.uniform(0.5, 5.0, (batch, cols))}


def episodes(
    seed: int = 0, batch: int = 64, classes: int = 5, shots: int = 5, cols: int = 256
) -> Workload:
    """A batch of few-shot tasks, whose training features are u.

    Each problem is `Softmax(u, y) + Ridge(ridge)`, and its outer loss `Softmax(A_val, y_val)`.
    """
    rng = np.random.default_rng(seed)
    rows = classes * shots
    labels = np.arange(4 * rows) % classes
    prototypes = rng.standard_normal((batch, classes, cols))
    activations = prototypes[:, labels] + 2 * rng.standard_normal((batch, labels.size, cols))
    data = _split_each(rows, A=activations.clip(0) / 4, y=np.tile(labels, (batch, 1)))
    data["u"] = data.pop("A")
    return data | {"ridge": 0.5, "classes": classes}


def survival(seed: int = 0, rows: int = 2000, cols: int = 30) -> Workload:
    """Cox regression with a ridge weight for each feature; 30% of the lifetimes are censored.

    The longest lives come first, so those at risk when a row dies are it and the rows above.
    """
    rng = np.random.default_rng(seed)
    features = _factor_model(rng, _with_validation(rows), cols, factors=5)
    lifetimes = rng.exponential(np.exp(-_rescaled(features @ rng.standard_normal(cols), spread=1)))
    features *= 10 ** rng.uniform(-0.5, 0.5, cols)
    died = (rng.random(lifetimes.size) < 0.7).astype(float)
    order = np.lexsort((-lifetimes, np.arange(lifetimes.size) >= rows))
    return _split(rows, A=features[order], died=died[order]) | {"u": rng.uniform(0.5, 5.0, cols)}


def equilibrium(seed: int = 0, rows: int = 128, width: int = 256) -> Workload:
    """The layer x = tanh(x u + inputs), whose outer loss is `Distance(target)`."""
    rng = np.random.default_rng(seed)
    u = 0.95 * rng.standard_normal((width, width)) / np.sqrt(width)
    inputs = 0.2 * rng.standard_normal((rows, width))
    return {"inputs": inputs, "target": rng.uniform(-1, 1, inputs.shape), "u": u}


def programs(seed: int = 0, batch: int = 128) -> Workload:
    """A batch of feasible programs with 50 variables, 10 equalities and 60 inequalities.

    Each is `QuadraticForm(Q, u) + Equality(A, b) + Inequality(G, h)`, and its outer loss
    `Distance(target)`.
    """
    rng = np.random.default_rng(seed)
    root, A, G = (rng.standard_normal((batch, rows, 50)) for rows in (50, 10, 60))
    inside = rng.standard_normal((batch, 50, 1))
    b, h = (A @ inside)[..., 0], (G @ inside)[..., 0] + rng.uniform(0.1, 2.0, (batch, 60))
    u, target = rng.standard_normal((2, batch, 50))
    Q = root.mT @ root / 50 + 0.1 * np.eye(50)
    return {"Q": Q, "A": A, "b": b, "G": G, "h": h, "target": target, "u": u}


def isotonic(seed: int = 0, size: int = 100_000) -> Workload:
    """The rising sequence nearest to a noisy ramp u: `Distance(u) + Inequality(G, 0)`."""
    ramp = np.linspace(0, 10, size)
    G = csr_array(eye_array(size - 1, size) - eye_array(size - 1, size, k=1))
    return {"G": G, "target": ramp, "u": ramp + np.random.default_rng(seed).standard_normal(size)}


def _with_validation(rows: int) -> int:
    return rows + rows // 4


def _split(rows: int, **tables: Any) -> Workload:
    training = {name: table[:rows] for name, table in tables.items()}
    return training | {f"{name}_val": table[rows:] for name, table in tables.items()}


def _split_each(rows: int, **batches: Any) -> Workload:
    training = {name: batch[:, :rows] for name, batch in batches.items()}
    return training | {f"{name}_val": batch[:, rows:] for name, batch in batches.items()}


def _factor_model(rng: np.random.Generator, rows: int, cols: int, factors: int) -> np.ndarray:
    scores, loadings = rng.standard_normal((rows, factors)), rng.standard_normal((factors, cols))
    return scores @ loadings / np.sqrt(factors) + 0.5 * rng.standard_normal((rows, cols))


def _rescaled(values: np.ndarray, spread: float) -> np.ndarray:
    return spread * values / values.std()


def _draw_signs(rng: np.random.Generator, features: Any) -> np.ndarray:
    """Labels of ±1 from a logistic model with random coefficients, one for each matrix."""
    *batch, _, cols = features.shape
    logits = _rescaled((features @ rng.standard_normal((*batch, cols, 1)))[..., 0], spread=2)
    chance = 1 / (1 + np.exp(-logits))
    return np.where(rng.random(chance.shape) < chance, 1.0, -1.0)
