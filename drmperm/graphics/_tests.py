"""Plots of a permutation test."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np

from drmperm._utils.checks import (
    check_choice,
    check_flag,
    check_level,
    is_label,
    unknown,
)
from drmperm._utils.notes import give_warnings
from drmperm._utils.typing import Array
from drmperm.data._labels import show
from drmperm.exceptions import InputError
from drmperm.graphics._axes import (
    ALERT,
    check_kind,
    get_axes,
    ink,
    legend,
    plain,
    style,
    time_axis,
    use_log,
)
from drmperm.permutation._notes import adjustment_notes, names, resolution_notes
from drmperm.permutation._pvalues import Outcome
from drmperm.permutation._results import PermutationResults
from drmperm.permutation._summary import response_of, title_of
from drmperm.reporting import _format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The marker of each kind of significant test, and the strength of its fill.
_MARKS = {
    "changed": ("D", 1.0),
    "fell": ("v", 1.0),
    "rose": ("^", 0.0),
    "in a tie: a share changed": ("s", 0.2),
    "changed, but not as drawn": ("D", 0.2),
    "the model misfits": ("X", None),
}


def _find(results: PermutationResults, test: Any) -> Outcome:
    """Return the outcome that ``test`` names, by its position or its label."""
    outcomes = results._outcomes
    labels = list(results.statistics.index)
    if isinstance(test, numbers.Integral) and -len(labels) <= int(test) < len(labels):
        return outcomes[int(test)]
    if not is_label(test) or test not in labels:
        raise unknown("test", test, labels)
    return outcomes[labels.index(test)]


def plot_null(
    results: PermutationResults, test: Any = 0, *, ax: "Axes | None" = None
) -> "Figure":
    """Draw a null distribution, with the observed value and the p-value.

    Parameters
    ----------
    results : PermutationResults
        The finished test.
    test : int or label
        Which test: its position, or its label in ``results.pvalues``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> result = dp.RotatingPermutationTest(panel, "quantile").run(999, rng=1)
    >>> figure = dp.graphics.plot_null(result)
    """
    check_kind(results, PermutationResults, "RotatingPermutationTest.run")
    outcome = _find(results, test)
    if outcome.obstacle:
        raise InputError(f"That test is missing. {outcome.obstacle}")
    panel = results._panel
    figure, ax = get_axes(ax)
    null = outcome.centred[np.isfinite(outcome.centred)]
    hidden = len(outcome.null) - len(null)
    label = "permuted, centred" if outcome.centre else "permuted"
    if hidden:
        label += f"\n({hidden:,} failed or infinite)"
    values, counts = np.unique(null.astype(np.float32), return_counts=True)
    if len(values) <= 60:  # Bins would suggest values that never occur.
        ax.vlines(values, 0, counts, color=ink(ax, 0.35), linewidth=4, label=label)
    else:
        ax.hist(null, bins=40, color=ink(ax, 0.25), label=label)
    pvalue = _format.pvalue(outcome.pvalue(results.alternative))
    observed = f"observed: {_format.number(outcome.value)}"
    ax.axvline(
        outcome.value,
        color=ink(ax),
        label=f"{observed}\np = {pvalue} ({results.alternative})",
    )
    before, after = names(results, outcome.span)
    times = f"{results._words.noun} from {before} to {after}"
    if outcome.contrast.is_pair:
        times = f"{after} against {before}"
    what, response = outcome.compared[0], response_of(results, outcome)
    if not (outcome.response and response in what):
        what = " of ".join(filter(None, [what, response]))
    if outcome.domain:
        what += f" in {show(results._group_of(outcome))}"
    ax.set_xlabel(plain(f"{outcome.label}: {what}, {panel._occasions.name} {times}"))
    ax.set(ylabel="permutations", ylim=(0, None))
    legend(ax)
    return figure


def _finding(results: PermutationResults, place: int) -> str:
    """Say what a significant test shows, by its key in ``_MARKS``."""
    outcome = results._outcomes[place]
    if results._is_doubted(place):
        return "the model misfits"
    if outcome.tie:
        return "in a tie: a share changed"
    if outcome.is_size:
        return "changed"
    if outcome.is_contrary:
        return "changed, but not as drawn"
    return "rose" if outcome.rose else "fell"


def _response(results: PermutationResults, label: str) -> str:
    """Name the response of the statistic with this label."""
    return response_of(results, next(o for o in results._outcomes if o.label == label))


def _line_name(results: PermutationResults, outcome: Outcome) -> str:
    name = outcome.subject or outcome.label
    return f"{name}, {show(results._group_of(outcome))}" if outcome.domain else name


def _draw_trends(
    ax: "Axes", results: PermutationResults, label: str, pvalues: Array, log: bool
) -> None:
    """Draw each estimate of one statistic, with its least-squares line."""
    places = time_axis(ax, results._panel._occasions, results._spans[0])
    drawn = [
        (place, outcome)
        for place, outcome in enumerate(results._outcomes)
        if outcome.label == label and not outcome.obstacle
    ]
    for number, (place, outcome) in enumerate(drawn):
        ax.plot(places, outcome.estimates, **style(ax, number, linestyle="none"))
        line = np.mean(outcome.estimates) + outcome.change * (places - places.mean())
        slope, pvalue = _format.number(outcome.change), _format.pvalue(pvalues[place])
        text = f"{_line_name(results, outcome)}\nslope {slope}, p = {pvalue}"
        if results._is_doubted(place):
            text += "\n(the model misfits)"
        ax.plot(places, line, label=plain(text), **style(ax, number, marker=""))
    if log:
        use_log(ax, "y", np.array([outcome.estimates for _, outcome in drawn]))
    ax.set_ylabel(plain(_response(results, label)))
    legend(ax, reverse=True)


def plot_history(
    results: PermutationResults,
    statistic: str | None = None,
    *,
    alpha: float = 0.05,
    adjust: str | None = "minp",
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw what a statistic compares over time, and mark each significant change.

    A triangle on the later occasion of a pair points the way of the change. Where
    ties made the test compare shares, or the model fails its check, the mark says so. A
    statistic without estimates, such as a user's, is drawn by its observed values.
    For a trend, the tested line is drawn through the estimates, with its p-value.

    Parameters
    ----------
    results : PermutationResults
        The finished test, usually of ``occasions="consecutive"``, ``"baseline"`` or
        ``"trend"``.
    statistic : str, optional
        The label of the statistic. By default, the first.
    alpha : float
        The significance level at which changes are marked.
    adjust : str or None
        As for ``PermutationResults.summary_frame``; over all tests of the run.
    log : bool
        Whether to draw the response on a log axis, which suits skewed data.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import drmperm as dp
    >>> data = dp.datasets.load_lumber()
    >>> panel = dp.Panel.from_frame(data, "mor", "year", "mill")
    >>> test = dp.RotatingPermutationTest(panel, "quantile", occasions="trend")
    >>> figure = dp.graphics.plot_history(test.run(999, rng=1))
    """
    check_kind(results, PermutationResults, "RotatingPermutationTest.run")
    occasions = results._panel._occasions
    labels = list(dict.fromkeys(outcome.label for outcome in results._outcomes))
    label = (
        labels[0] if statistic is None else check_choice(statistic, "statistic", labels)
    )
    pvalues = results._pvalues(adjust, check_level(alpha))
    changed = pvalues <= alpha
    too_few = resolution_notes(results, alpha) + adjustment_notes(
        results, alpha, adjust
    )
    give_warnings(too_few[:1])
    how = f"adjusted by {adjust}" if adjust else "not adjusted"
    if not (contrast := results._spec.contrasts[0]).is_pair:
        figure, ax = get_axes(ax)
        _draw_trends(ax, results, label, pvalues, check_flag(log, "log"))
        title = f"{title_of(results, contrast)}\n({label}, p-values {how})"
        ax.set_title(plain(title), loc="left", fontsize="medium")
        return figure
    codes = list(dict.fromkeys(k for pair in results._spans for k in pair))
    codes = sorted(codes) if occasions.ordered else codes
    lines: dict[str, dict[int, float]] = {}
    marks: dict[str, list[tuple[int, float]]] = {}
    estimated = True
    if not any(o.is_size for o in results._outcomes if o.label == label):
        marks = {"fell": [], "rose": []}
    for place, outcome in enumerate(results._outcomes):
        if outcome.label != label or outcome.obstacle:
            continue
        before, after = map(codes.index, outcome.span)
        line = lines.setdefault(_line_name(results, outcome), {})
        estimated = not np.isnan(outcome.estimates[0])
        points = {after: outcome.value}
        line |= (
            dict(zip((before, after), outcome.estimates, strict=True))
            if estimated
            else points
        )
        if changed[place]:
            marks.setdefault(_finding(results, place), []).append((after, line[after]))

    figure, ax = get_axes(ax)
    places = time_axis(ax, occasions, codes)
    if check_flag(log, "log"):
        use_log(
            ax, "y", np.array([y for line in lines.values() for y in line.values()])
        )
    for number, (name, line) in reversed(list(enumerate(lines.items()))):
        look = style(ax, number)
        look["marker"] = "."
        ax.plot(
            places[sorted(line)],
            [line[x] for x in sorted(line)],
            label=plain(name),
            **look,
        )
    for name, marked in marks.items():
        x, y = np.reshape(marked, (-1, 2)).T
        marker, face = _MARKS[name]
        ax.plot(
            places[x.astype(int)],
            y,
            marker,
            color=ink(ax),
            markerfacecolor=ALERT if face is None else ink(ax, face),
            markersize=10,
            label=name,
        )
    response = _response(results, label)
    ax.set_ylabel(plain(response if estimated else f"{label} of {response}"))
    against = "the occasion before"
    if any(codes.index(b) - codes.index(a) != 1 for a, b in results._spans):
        starts = {occasions.names[before] for before, _ in results._spans}
        against = starts.pop() if len(starts) == 1 else "its pair"
    level = _format.percent(alpha)
    title = f"Significant changes from {against}\n({label}, {level} level, {how})"
    if too_few:
        title += "\nTOO FEW PERMUTATIONS: an unmarked step may still be a change"
    ax.set_title(
        plain(title), loc="left", fontsize="medium", color=ALERT if too_few else ink(ax)
    )
    legend(ax)
    return figure
