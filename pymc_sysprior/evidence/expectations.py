"""Moments of weighted, serially dependent draws, in one model or across several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sysprior.draws.estimates import (
    by_chain,
    empty_event_bound,
    finite_where_weighted,
    labels_of,
    mean_error,
    read_log_weights,
    weight_problems,
    weight_size,
    with_error,
)
from pymc_sysprior.draws.group import resample_indices
from pymc_sysprior.evidence.comparison import compare, probability_error
from pymc_sysprior.exceptions import ReliabilityWarning, warn
from pymc_sysprior.labels import plain
from pymc_sysprior.sampling import arguments


@dataclass(frozen=True, repr=False, eq=False)
class Expectation:
    """What `expect` returns. Each attribute is a float, or is shaped like one draw.

    Attributes
    ----------
    mean, sd
        The weighted mean and standard deviation.
    nse
        The numerical standard error of ``mean``.
    rne
        The relative numerical efficiency, ``sd² / (draws · nse²)``: 1 for independent draws of
        equal weight. NaN where the values do not vary.
    """

    mean: Any
    sd: Any
    nse: Any
    rne: Any

    def __repr__(self) -> str:
        if np.ndim(self.mean) == 0:
            mean = with_error(self.mean, self.nse)
            return f"Expectation: mean {mean}, sd {self.sd:.4g}, rne {self.rne:.2g}"
        rows = (
            f"  {name:<4} {np.array2string(np.asarray(x), precision=4, prefix=' ' * 7)}"
            for name, x in vars(self).items()
        )
        return "\n".join(["Expectation:", *rows])


def weighted_moments(values: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return mean, sd, nse and rne of finite ``(chain, draw, ...)`` values, without warnings."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.mean()
    columns = values.reshape(*weights.shape, -1)
    moments = np.empty((4, columns.shape[-1]))
    for i in range(columns.shape[-1]):
        # Measured from one of the draws, a constant has deviations of exactly zero.
        origin = columns[..., i].flat[weights.argmax()]
        shift = np.mean(weights * (columns[..., i] - origin))
        deviations = columns[..., i] - origin - shift
        sd = np.sqrt(np.mean(weights * deviations**2))
        nse = mean_error(weights * deviations)
        moments[:, i] = origin + shift, sd, nse, (sd / nse) ** 2 / weights.size if nse else np.nan
    return tuple(moments.reshape(4, *values.shape[2:]))


def labelled_like(array: np.ndarray, values: Any) -> Any:
    """Return a float, or an array with the labels that one draw of ``values`` has."""
    if np.ndim(array) == 0:
        return float(array)
    template = labels_of(values)
    if template is None:
        return array
    result = template.copy(data=array)
    return result if isinstance(values, xr.DataArray) else result.to_series().rename_axis(None)


def expect(values: Any, log_weights: Any = None) -> Expectation:
    """Estimate a mean and a standard deviation from weighted, serially dependent draws.

    The mean is m = Σ wᵢxᵢ / Σ wᵢ. Its error is that of the mean of wᵢ(xᵢ − m) / w̄, from ArviZ's
    effective sample size, so it grows with uneven weights, with autocorrelation and with
    disagreement between chains. It presumes that x has a finite variance.

    Parameters
    ----------
    values : array_like, DataArray or table
        Shaped ``(chain, draw, ...)``; a vector is one chain. A table has a row for each draw, and
        gives a Series with an entry for each column. Booleans give a probability. If the event
        never or always occurs, there is a warning and ``mean ± 2 nse`` is a 95% bound.
    log_weights : array_like, DataArray or the result of `reweight`, optional
        Shaped ``(chain, draw)``, up to any constant. At −inf a draw is dropped, and its value may
        be NaN. Booleans keep the draws where they are true. Labelled weights are matched to the
        draws by their labels.

    Returns
    -------
    Expectation
        With ``mean``, ``sd``, ``nse`` and ``rne``. A warning says when the weights are too uneven.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(size=(4, 5000))
    >>> round(sysprior.expect(x, log_weights=0.5 * x).mean, 1)
    0.5
    """
    array = by_chain(values, "values")
    logs = read_log_weights(log_weights, values)
    mean, sd, nse, rne = weighted_moments(finite_where_weighted(array, logs, "values"), logs)
    if problems := weight_problems(logs):
        warn(
            f"The mean and its error are unreliable: {'; '.join(problems)}. Take more draws, or "
            "sample from the weighted distribution directly.",
            ReliabilityWarning,
        )
    if array.dtype.kind == "b" and np.any(sd == 0):
        bound = empty_event_bound(weight_size(logs))
        nse = np.where(sd == 0, bound / 2, nse)
        warn(
            "The event occurs at none of the draws, or at all of them. That bounds its probability "
            f"within {bound:.2g} of 0 or 1 (at 95%, if the draws are independent), and `nse` is "
            "half of that bound.",
            ReliabilityWarning,
        )
    return Expectation(*(labelled_like(x, values) for x in (mean, sd, nse, rne)))


@dataclass(frozen=True, repr=False, eq=False)
class Average:
    """What `average` returns.

    Attributes
    ----------
    mean, sd
        Of the mixture of the models' posteriors; floats, or shaped like one draw.
    nse
        The numerical standard error of ``mean``, from the draws and from the evidences.
    table : pandas.DataFrame
        ``probability``, ``mean``, ``sd`` and ``nse`` for each model and then for ``"average"``.
        For an array, each has a row for every element.
    """

    mean: Any
    sd: Any
    nse: Any
    table: pd.DataFrame
    _values: np.ndarray
    _log_weights: np.ndarray

    def draws(self, count: int = 4000, *, random_seed: Any = None) -> np.ndarray:
        """Resample the models' draws into draws of the mixture, shaped ``(count, ...)``."""
        rng = np.random.default_rng(arguments.root_seed(random_seed))
        rows = resample_indices(self._log_weights, arguments.count(count, "count"), rng.random())
        return self._values[rng.permutation(rows)]

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)


def _probabilities(comparison: Any) -> pd.DataFrame:
    table = compare(comparison) if isinstance(comparison, Mapping) else comparison
    if not isinstance(table, pd.DataFrame) or not {"probability", "nse"} <= set(table):
        raise TypeError(
            "`comparison` must be the table from `compare`, or map names to log evidences."
        )
    if table["probability"].min() < 0 or not np.isclose(table["probability"].sum(skipna=False), 1):
        raise ValueError(
            "The probabilities in `comparison` do not sum to one. Call `compare` again with just "
            "the models to be averaged."
        )
    return table


def _read(name: Any, values: Any, log_weights: Any) -> tuple[np.ndarray, np.ndarray]:
    what = f"values[{name!r}]"
    array, logs = by_chain(values, what), read_log_weights(log_weights, values)
    if problems := weight_problems(logs):
        warn(f"The moments of {name!r} are unreliable: {'; '.join(problems)}.", ReliabilityWarning)
    return finite_where_weighted(array, logs, what), logs


def _element_labels(template: Any) -> list[tuple[Any, list[str]]]:
    return [(dim, [plain(x) for x in template.indexes.get(dim, [])]) for dim in template.dims]


def _contradict(first: tuple[Any, list[str]], second: tuple[Any, list[str]]) -> bool:
    """Labels must agree along one dimension, and along two that have a label in common."""
    (dim, labels), (other_dim, other) = first, second
    named = not all(x.isdigit() for x in labels + other)
    comparable = dim == other_dim or (named and set(labels) & set(other))
    return bool(labels and other and comparable and labels != other)


def _check_labels(values: Mapping[Any, Any]) -> None:
    templates = [x for x in map(labels_of, values.values()) if x is not None]
    for other in templates[1:]:
        first = templates[0]
        transposed = set(other.dims) == set(first.dims) and other.dims != first.dims
        pairs = zip(_element_labels(first), _element_labels(other), strict=True)
        if transposed or any(_contradict(*pair) for pair in pairs):
            raise ValueError(
                "The models order or label the quantity's elements differently. Select the same "
                "elements, in the same order, from each."
            )


def _table(names: list[Any], probabilities: np.ndarray, moments: np.ndarray) -> pd.DataFrame:
    """Lay out moments shaped ``(model, 3, ...)``, of which the last model is the average."""
    rows = np.moveaxis(moments, 1, -1).reshape(-1, 3)
    index = pd.Index([*names, "average"], name="model", tupleize_cols=False)
    if moments.ndim > 2:
        elements = [",".join(map(str, i)) for i in np.ndindex(moments.shape[2:])]
        index = pd.MultiIndex.from_product([index, elements], names=["model", "element"])
    table = pd.DataFrame(rows, index=index, columns=["mean", "sd", "nse"])
    table.insert(0, "probability", np.repeat([*probabilities, 1.0], len(rows) // len(moments)))
    return table


def average(
    comparison: Any, values: Mapping[Any, Any], log_weights: Mapping[Any, Any] | None = None
) -> Average:
    """Average a quantity's posterior over models.

    With probabilities pⱼ, means mⱼ and standard deviations sⱼ, the mean is m = Σ pⱼmⱼ and the
    variance Σ pⱼ(sⱼ² + (mⱼ − m)²). The error treats the models' runs as independent.

    Parameters
    ----------
    comparison : pandas.DataFrame or mapping
        The table from `compare`, or log evidences by name for even odds.
    values : mapping
        For each model, its draws of the same quantity, shaped ``(chain, draw, ...)``. Their
        numbers of chains and draws may differ.
    log_weights : mapping, optional
        For some of the models, log weights as in `expect`.

    Returns
    -------
    Average
        With ``mean``, ``sd``, ``nse``, a ``table`` by model, and ``draws(count)``.

    Examples
    --------
    >>> noise = np.random.default_rng(1).normal(size=(4, 5000))
    >>> result = sysprior.average({"a": np.log(3), "b": 0}, {"a": noise, "b": noise + 4})
    >>> round(result.mean, 1), round(result.sd, 1), result.draws(100, random_seed=1).shape
    (1.0, 2.0, (100,))
    """
    table = _probabilities(comparison)
    names, log_weights = list(table.index), {} if log_weights is None else log_weights
    if not (isinstance(values, Mapping) and isinstance(log_weights, Mapping)):
        raise TypeError(f"`values` and `log_weights` must map the names {names} to draws.")
    if set(values) != set(names) or not set(log_weights) <= set(names):
        raise ValueError(
            f"The models are {names}, but `values` has {list(values)} and `log_weights` has "
            f"{list(log_weights)}. Give draws for each model, and for no other."
        )
    samples = [_read(name, values[name], log_weights.get(name)) for name in names]
    if len(shapes := {x.shape[2:] for x, _ in samples}) > 1:
        raise ValueError(f"The quantity must have one shape in all models, not {sorted(shapes)}.")
    _check_labels(values)

    p = table["probability"].to_numpy()
    moments = np.array([weighted_moments(*sample)[:3] for sample in samples])
    means, sds, errors = np.moveaxis(moments, 1, 0)
    mean = np.tensordot(p, means, axes=1)
    sd = np.sqrt(np.tensordot(p, sds**2 + (means - mean) ** 2, axes=1))
    within = np.sqrt(np.tensordot(p**2, errors**2, axes=1))
    nse = np.hypot(within, probability_error(p, table["nse"].to_numpy(), means))
    with np.errstate(divide="ignore"):
        logs = [np.log(q / np.exp(x).sum()) + x for q, (_, x) in zip(p, samples, strict=True)]
    by_model = _table(names, p, np.concatenate([moments, [[mean, sd, nse]]]))
    mean, sd, nse = (labelled_like(x, values[names[0]]) for x in (mean, sd, nse))
    return Average(
        mean,
        sd,
        nse,
        by_model,
        np.concatenate([x.reshape(-1, *x.shape[2:]) for x, _ in samples]),
        np.concatenate(logs, axis=None),
    )
