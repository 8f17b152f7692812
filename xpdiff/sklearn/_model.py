"""What all the estimators share: folds, two rounds of tuning, and the refit."""

import inspect
import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted, validate_data

import xpdiff as xd
from xpdiff._core.arrays import Array, Arrays
from xpdiff._core.errors import InputError, InputTypeError
from xpdiff._core.inputs import check_count, take_number
from xpdiff._tuning.folds import check_jobs
from xpdiff._tuning.history import Step
from xpdiff.sklearn._curves.scan import Curve
from xpdiff.sklearn._gpu import device_of, from_gpu, is_on_gpu, scores_on_gpu
from xpdiff.sklearn._penalty import POWERS, Penalty
from xpdiff.sklearn._search import Search
from xpdiff.sklearn._table import Split, Table, take_members, take_weights
from xpdiff.terms import Term


class TunedModel(BaseEstimator, ABC):  # type: ignore[misc]
    """A subclass names a loss and a penalty, and lays out the result.

    Args:
        per: Learn one penalty for the whole "model", one a "feature", or one a group, given a
            label for each feature.
        shrink: How hard several penalties are pulled together: the precision of a normal prior on
            their logarithms.
        cv: A number of folds, a splitter, or pairs of training and test indices. Or "loo" or
            "evidence", to tune by `LeaveOneOut` or `Evidence` on all rows.
        fit_intercept: Fit an intercept, which is not penalised.
        positive: Keep the coefficients from being negative.
        tol: Stop when a step gains less than this share of the loss. The default is 1e-6 for one
            L2 penalty, 1e-4 with an L1 penalty, and 1e-3 for one a feature or a group.
        max_steps: The most steps in each round of tuning.
        backend: The array library that fits: "numpy", "cupy", "torch" or "jax". With either of
            the first two, a CuPy X is fitted on its own GPU.
        n_jobs: How many folds are solved at once.
    """

    _norms: tuple[str, ...]
    # Whether the penalty is weighed against the mean loss, as in scikit-learn's lasso, or the sum.
    _takes_mean = False
    # The units of the coefficients and of the loss, as `_encode` leaves them.
    _y_scale = _loss_unit = 1.0
    # The splitter asks for them, if it needs them.
    __metadata_request__fit: ClassVar = {"groups": False}

    def __init__(
        self,
        *,
        per: Any = "model",
        shrink: float = 3.0,
        cv: Any = 5,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float | None = None,
        max_steps: int = 100,
        backend: str = "numpy",
        n_jobs: int | None = None,
    ) -> None:
        self.per = per
        self.shrink = shrink
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.tol = tol
        self.max_steps = max_steps
        self.backend = backend
        self.n_jobs = n_jobs

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Tune the penalty, then fit all rows with it.

        Args:
            sample_weight: One weight a row, for both the training and the validation loss.
            groups: One label a row, for a `cv` that needs them.
            params: With scikit-learn's metadata routing on, whatever else `cv` has asked for.
        """
        backend = "cupy" if is_on_gpu(X) and self.backend == "numpy" else self.backend
        routed = {"groups": groups} | self._route(params)
        with device_of(X):
            routed = {name: from_gpu(value) for name, value in routed.items()}
            return self._fit(backend, from_gpu(X), from_gpu(y), from_gpu(sample_weight), routed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from before an argument existed takes its default.
        arguments = inspect.signature(type(self).__init__).parameters.values()
        defaults = {each.name: each.default for each in arguments if each.default is not each.empty}
        super().__setstate__(defaults | state)

    def get_metadata_routing(self) -> Any:
        """What scikit-learn's metadata routing passes to this estimator and to its splitter."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        if isinstance(self.cv, str) or not hasattr(self.cv, "split"):
            return router
        mapping = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=self.cv, method_mapping=mapping)

    def _route(self, params: dict[str, Any]) -> dict[str, Any]:
        if params and not get_config()["enable_metadata_routing"]:
            raise InputTypeError(
                f"fit takes {sorted(params)} only after set_config(enable_metadata_routing=True)."
            )
        return dict(process_routing(self, "fit", **params).splitter.split) if params else {}

    def _check_settings(self) -> None:
        for name in ("fit_intercept", "positive"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputTypeError(f"{name} must be a Boolean, not {value!r}.")
        take_number("shrink", self._shrink, closed=True)
        take_number("tol", 0.1 if self.tol is None else self.tol, high=1.0)
        check_count("max_steps", self.max_steps, 0)
        check_jobs(self.n_jobs)
        if not isinstance(self.cv, str):
            return
        if self.cv not in ("loo", "evidence"):
            raise InputError(f'cv must be "loo", "evidence" or folds, not {self.cv!r}.')
        if "group" in self._norms:
            raise InputError(f"A group lasso is tuned on folds, so cv cannot be {self.cv!r}.")
        if self.cv == "evidence" and (self._norms != ("l2",) or self.positive):
            raise InputError('cv="evidence" takes neither L1 nor positive=True. Use cv="loo".')

    def _fit(self, backend: str, X: Any, y: Any, sample_weight: Any, routed: Any) -> Self:
        self._check_settings()
        checks = {"multi_output": get_tags(self).target_tags.multi_output, "ensure_min_samples": 2}
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, **checks)
        weights = self._weigh(y, take_weights(sample_weight, X.shape[0]))
        members = take_members(from_gpu(self._per), X.shape[1])
        targets = self._encode(y, weights)
        table = Table(
            X,
            targets,
            weights,
            members,
            has_intercept=bool(self.fit_intercept),
            takes_mean=self._takes_mean,
            curvature=self._curvature(targets, weights),
            backend=backend,
        )
        if isinstance(self.cv, str):
            if routed["groups"] is not None:
                message = f"cv={self.cv!r} takes the rows as independent, and ignores groups."
                warnings.warn(f"{message} To hold out whole groups, use GroupKFold.", stacklevel=3)
            if np.count_nonzero(weights) < 2:
                raise InputError(f"cv={self.cv!r} needs two rows with a positive weight.")
            # A constant target has no noise to estimate, and every penalty fits it.
            search = Search(self, table, [], self.cv == "evidence" and bool(table.y.any()))
        else:
            search = Search(self, table, self._split(X, y, routed, table), is_evidence=False)

        groups = self._groups(X.shape[1])
        penalty = Penalty.shared(self._norms, table, self._pulls(table), groups, self.positive)
        rounds = [tuned := self._tune_shared(search, penalty)]
        if len(table.scales) > 1:
            nat = 1.0 if search.is_evidence else self._nat(tuned.loss / search.held_out)
            penalty = penalty.split(tuned.u)
            rounds.append(tuned := search.run(penalty, shrink=self._shrink * nat * search.repeats))

        x = search.refit(penalty, tuned)
        coef = x[: len(members)].T / table.scales[members]
        self._finish(coef, (x[-1] if self.fit_intercept else 0.0) - coef @ table.centre)
        self.__dict__.pop("l1_ratio_", None)
        for name, value in self._in_given_units(tuned.u, table).items():
            setattr(self, f"{name}_", value)
        self.cv_loss_ = self._loss_unit * search.mean_loss(penalty, tuned)
        self.history_, self.status_ = self._history(search, rounds), tuned.status
        return self

    def _history(self, search: Search, rounds: list[xd.Tuned]) -> tuple[Step, ...]:
        unit = 1.0 if search.is_evidence else self._loss_unit / search.held_out
        steps: list[Step] = []
        for tuned in rounds:
            earlier = steps[-1].seconds if steps else 0.0
            for step in tuned.history:
                u, slope = self._in_given_units(step.u, search.table), unit * step.gradient_norm
                steps.append(Step(u, unit * step.loss, step.holdout, slope, earlier + step.seconds))
        return tuple(steps)

    @abstractmethod
    def _encode(self, y: Array, weights: Array) -> Array:
        """The targets as the loss takes them."""

    @abstractmethod
    def _loss(self, X: Any, y: Array, weights: Array) -> Term:
        """The loss on some rows."""

    @abstractmethod
    def _residuals(self, table: Table) -> Array:
        """The slope of each row's loss, up to its sign, for a model without features."""

    @abstractmethod
    def _nat(self, mean_loss: float) -> float:
        """The change in the loss that is worth 1 in log-likelihood."""

    @abstractmethod
    def _finish(self, coef: Array, intercept: Array) -> None:
        """Set `coef_` and `intercept_`, undoing `_encode`."""

    @abstractmethod
    def _curve(self, search: Search) -> Curve | None:
        """For one shared penalty, if the table suits one."""

    @property
    def _per(self) -> Any:
        return self.per

    @property
    def _shrink(self) -> float:
        return self.shrink

    def _curvature(self, y: Array, weights: Array) -> float:
        return 1.0

    def _weigh(self, y: Array, weights: Array) -> Array:
        return weights

    def _groups(self, features: int) -> Array | None:
        """Each feature's group, if the penalty has a group norm."""
        return None

    @property
    def _is_redundant(self) -> bool:
        """Whether the loss has more coefficients than it can tell apart."""
        return False

    def _channels(self, table: Table) -> int:
        """The scores that a row has."""
        return int(table.y[0].size)

    def _sees_all(self, table: Table, splits: list[Split]) -> bool:
        """Whether each fold trains on every class."""
        return True

    def _scorable(self, table: Table, train: Array, test: Array) -> Array:
        """The test rows that a model of the training rows can be scored on."""
        return test

    def _tune_shared(self, search: Search, penalty: Penalty) -> xd.Tuned:
        return search.run(penalty)

    def _split(self, X: Any, y: Array, routed: Any, table: Table) -> list[Split]:
        splits, rows = [], np.arange(X.shape[0])
        for parts in check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, **routed):
            train, test = (rows[part][table.weights[part] > 0] for part in map(from_gpu, parts))
            if not train.size:
                raise InputError("A fold of cv has no training row with a positive weight.")
            if (test := self._scorable(table, train, test)).size:
                splits.append((train, test))
        if not splits:
            raise InputError("cv holds out no row that has a positive weight and can be scored.")
        return splits

    def _pulls(self, table: Table) -> Array:
        gradient = (self._residuals(table) * table.weights) @ table.X
        return np.abs(np.atleast_2d(gradient)).max(axis=0)

    def _in_given_units(self, u: Arrays, table: Table) -> Arrays:
        """`alpha`, and with two norms `l1_ratio`."""
        unit = 1 / table.total if self._takes_mean else table.weight_unit
        is_one = np.isscalar(self._per) and self._per == "model"
        scales = table.scales[0] if is_one else table.scales
        weights = {
            norm: unit * u[norm] * scales ** POWERS[norm] * self._y_scale ** (2 - POWERS[norm])
            for norm in u
        }
        alpha = sum(weights.values())
        return {"alpha": alpha} | ({"l1_ratio": weights["l1"] / alpha} if len(u) == 2 else {})

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        if is_on_gpu(X):
            if X.ndim == 2:
                validate_data(self, X, reset=False, skip_check_array=True)
            return scores_on_gpu(X, self.coef_) + self.intercept_
        X = validate_data(self, X, accept_sparse=["csr", "csc"], reset=False)
        return X @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
