"""Seeded hypergradient problems of realistic size. Their bytes grow in step with `size`.

Timings stay comparable only while the random draws keep their order.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from xpdiff import Batch, Param, terms
from xpdiff._core.optional import require
from xpdiff.operators import Convolution

Data = dict[str, Any]
# The problem, u and the outer loss.
Arguments = tuple[terms.Term, Any, terms.Term]


def tall(seed: int, size: float) -> Data:
    """Two classes, and 300 dense features that are correlated and badly scaled."""
    random, rows = np.random.default_rng(seed), _scaled(40_000, size)
    A = _features(random, rows + rows // 4, 300, factors=20)
    b = _signs(random, A)
    A *= 10 ** random.uniform(-0.75, 0.75, 300)
    return _split(rows, A=A, b=b) | {"u": random.uniform(0.5, 5, 300)}


def sparse(seed: int, size: float) -> Data:
    """Two classes of documents, each of 60 words that follow Zipf's law."""
    csr_array = require("scipy.sparse", "experiments", "The sparse workload").csr_array
    random = np.random.default_rng(seed)
    rows, words = _scaled(40_000, size), _scaled(50_000, size)
    documents, zipf = rows + rows // 4, 1 / (10 + np.arange(words))
    word = random.choice(words, 60 * documents, p=zipf / zipf.sum())
    A = csr_array((np.ones(word.size), (np.arange(word.size) // 60, word)), (documents, words))
    return _split(rows, A=A, b=_signs(random, A)) | {"u": random.uniform(0.5, 5, words)}


def cleaning(seed: int, size: float) -> Data:
    """Ten classes and a weight for each sample; 30% of the training labels are random."""
    random, rows = np.random.default_rng(seed), _scaled(10_000, size)
    A = _features(random, rows + rows // 4, 200, factors=30)
    logits = A @ random.standard_normal((200, 10))
    y = (3 * logits / logits.std() + random.gumbel(size=logits.shape)).argmax(axis=1)
    spoilt = random.random(rows) < 0.3
    y[:rows][spoilt] = random.integers(10, size=rows)[spoilt]
    return _split(rows, A=A, y=y) | {"u": random.uniform(0.2, 1, rows), "ridge": 1.0, "classes": 10}


def denoise(seed: int, size: float) -> Data:
    """A noisy picture of 30 discs, and a weight for each pixel."""
    random, side = np.random.default_rng(seed), _scaled(256, size**0.5)
    axis, clean = np.arange(side) / side, np.zeros((side, side))
    for down, across, width, grey in random.random((30, 4)):
        inside = (axis[:, None] - down) ** 2 + (axis - across) ** 2 < (0.03 + 0.2 * width) ** 2
        clean[inside] = grey
    noisy = clean + 0.1 * random.standard_normal(clean.shape)
    u = random.uniform(0.05, 0.15, clean.shape)
    return {"noisy": noisy, "clean": clean, "u": u, "eps": 0.01}


def deblur(seed: int, size: float) -> Data:
    """The discs of `denoise`, under a periodic 9 × 9 Gaussian blur and a little noise."""
    random, clean = np.random.default_rng(seed), denoise(seed, size)["clean"]
    bell = np.exp(-((np.arange(-4, 5) / 1.5) ** 2) / 2)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    blurred = Convolution(kernel, clean.shape, "wrap")(clean)
    blurred += 0.02 * random.standard_normal(clean.shape)
    u = random.uniform(0.003, 0.009, clean.shape)
    return {"kernel": kernel, "blurred": blurred, "clean": clean, "u": u, "eps": 0.01}


def filters(seed: int, size: float) -> Data:
    """A batch of noisy pictures of 32 × 32, and eight filters of 5 × 5 that they share."""
    random, batch = np.random.default_rng(seed), max(round(16 * size), 2)
    clean = np.stack([denoise(batch * seed + k, 1 / 64)["clean"] for k in range(batch)])
    u = 0.01 * random.standard_normal((8, 5, 5))
    u -= u.mean(axis=(1, 2), keepdims=True)
    noisy = clean + 0.1 * random.standard_normal(clean.shape)
    return {"noisy": noisy, "clean": clean, "u": u, "eps": 0.001}


def many(seed: int, size: float) -> Data:
    """A batch of two-class problems of 60 × 8, each with its own data and ridge weights."""
    random, batch = np.random.default_rng(seed), _scaled(4096, size)
    A = random.standard_normal((batch, 80, 8))
    b = _signs(random, A)
    A *= 10 ** random.uniform(-0.5, 0.5, (batch, 1, 8))
    return _split_each(60, A=A, b=b) | {"u": random.uniform(0.5, 5, (batch, 8))}


def episodes(seed: int, size: float) -> Data:
    """A batch of tasks with five classes of five examples each, whose 256 features are u."""
    random, batch = np.random.default_rng(seed), _scaled(64, size)
    labels, prototypes = np.arange(100) % 5, random.standard_normal((batch, 5, 256))
    A = (prototypes[:, labels] + 2 * random.standard_normal((batch, 100, 256))).clip(0) / 4
    data = _split_each(25, A=A, y=np.tile(labels, (batch, 1)))
    data["u"] = data.pop("A")
    return data | {"ridge": 0.5, "classes": 5}


def survival(seed: int, size: float) -> Data:
    """Data for Cox's model, with 30 features and 30% censoring. The longest lives come first."""
    # With fewer rows, the held-out ones may have no death, and so no loss.
    random, rows = np.random.default_rng(seed), max(_scaled(2000, size), 60)
    A = _features(random, rows + rows // 4, 30, factors=5)
    log_hazard = A @ random.standard_normal(30)
    lifetime = random.exponential(np.exp(-log_hazard / log_hazard.std()))
    A *= 10 ** random.uniform(-0.5, 0.5, 30)
    died = (random.random(len(A)) < 0.7).astype(float)
    order = np.lexsort((-lifetime, np.arange(len(A)) >= rows))
    return _split(rows, A=A[order], died=died[order]) | {"u": random.uniform(0.5, 5, 30)}


def equilibrium(seed: int, size: float) -> Data:
    """Inputs and targets of a layer of 256 units, whose weights are u."""
    random, shape = np.random.default_rng(seed), (_scaled(128, size), 256)
    u = 0.95 * random.standard_normal((256, 256)) / 16
    inputs = 0.2 * random.standard_normal(shape)
    return {"inputs": inputs, "target": random.uniform(-1, 1, shape), "u": u}


def programs(seed: int, size: float) -> Data:
    """A batch of quadratic programs with 50 variables, 10 equalities and 60 inequalities."""
    random, batch = np.random.default_rng(seed), _scaled(128, size)
    root, A, G = (random.standard_normal((batch, rows, 50)) for rows in (50, 10, 60))
    feasible = random.standard_normal((batch, 50, 1))
    b, h = (A @ feasible)[..., 0], (G @ feasible)[..., 0] + random.uniform(0.1, 2, (batch, 60))
    u, target = random.standard_normal((2, batch, 50))
    Q = root.mT @ root / 50 + 0.1 * np.eye(50)
    return {"Q": Q, "A": A, "b": b, "G": G, "h": h, "target": target, "u": u}


def _logistic(data: Data) -> Arguments:
    problem = terms.Logistic(data["A"], data["b"]) + terms.Ridge(Param("u"))
    return problem, data["u"], terms.Logistic(data["A_val"], data["b_val"])


def _softmax(data: Data) -> Arguments:
    loss = terms.Softmax(data["A"], data["y"], Param("u"), classes=range(data["classes"]))
    return loss + terms.Ridge(data["ridge"]), data["u"], terms.Softmax(data["A_val"], data["y_val"])


def _total_variation(data: Data) -> Arguments:
    problem = terms.Distance(data["noisy"]) + terms.SmoothTV(Param("u"), data["eps"])
    return problem, data["u"], terms.Distance(data["clean"])


def _deconvolution(data: Data) -> Arguments:
    blur = Convolution(data["kernel"], tuple(data["clean"].shape), "wrap")
    problem = terms.LeastSquares(blur, data["blurred"]) + terms.SmoothTV(Param("u"), data["eps"])
    return problem, data["u"], terms.Distance(data["clean"])


def _field_of_experts(data: Data) -> Arguments:
    bank = Convolution(Param("u"), tuple(data["clean"].shape[1:]), "wrap")
    problem = terms.Distance(Batch(data["noisy"])) + terms.Charbonnier(bank, 0, eps=data["eps"])
    return problem, data["u"], terms.Distance(Batch(data["clean"]))


def _logistic_batch(data: Data) -> Arguments:
    return _logistic({name: Batch(array) for name, array in data.items()})


def _softmax_heads(data: Data) -> Arguments:
    problem = terms.Softmax(Param("u"), Batch(data["y"])) + terms.Ridge(data["ridge"])
    return problem, Batch(data["u"]), terms.Softmax(Batch(data["A_val"]), Batch(data["y_val"]))


def _quadratic_programs(data: Data) -> Arguments:
    Q, A, b, G, h = (Batch(data[name]) for name in "QAbGh")
    problem = terms.QuadraticForm(Q, Param("u")) + terms.Equality(A, b) + terms.Inequality(G, h)
    return problem, Batch(data["u"]), terms.Distance(Batch(data["target"]))


# What draws each workload's data, and what makes the arguments of `hypergradient` from them.
# `survival` and `equilibrium` are not here, as their functions need JAX.
WORKLOADS: dict[str, tuple[Callable[[int, float], Data], Callable[[Data], Arguments]]] = {
    "tall": (tall, _logistic),
    "sparse": (sparse, _logistic),
    "cleaning": (cleaning, _softmax),
    "denoise": (denoise, _total_variation),
    "deblur": (deblur, _deconvolution),
    "filters": (filters, _field_of_experts),
    "many": (many, _logistic_batch),
    "episodes": (episodes, _softmax_heads),
    "programs": (programs, _quadratic_programs),
}


def _scaled(count: int, size: float) -> int:
    return max(round(count * size), 8)


def _split(rows: int, **tables: Any) -> Data:
    held_out = {f"{name}_val": table[rows:] for name, table in tables.items()}
    return {name: table[:rows] for name, table in tables.items()} | held_out


def _split_each(rows: int, **batches: Any) -> Data:
    held_out = {f"{name}_val": batch[:, rows:] for name, batch in batches.items()}
    return {name: batch[:, :rows] for name, batch in batches.items()} | held_out


def _features(random: np.random.Generator, rows: int, columns: int, factors: int) -> Any:
    common = random.standard_normal((rows, factors)) @ random.standard_normal((factors, columns))
    return common / np.sqrt(factors) + 0.5 * random.standard_normal((rows, columns))


def _signs(random: np.random.Generator, A: Any) -> Any:
    """Labels of ±1 from a logistic model with random coefficients, one for each matrix in A."""
    logits = (A @ random.standard_normal((*A.shape[:-2], A.shape[-1], 1)))[..., 0]
    chance = 1 / (1 + np.exp(-2 * logits / logits.std()))
    return np.where(random.random(chance.shape) < chance, 1.0, -1.0)
