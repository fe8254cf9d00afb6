"""The yearly verdict of a monitoring programme."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from drmperm._utils.checks import check_count, distinct_levels
from drmperm._utils.notes import Note, give_warnings
from drmperm._utils.parallel import run_tasks
from drmperm._utils.random import draw_entropy
from drmperm._utils.typing import Progress, Seed
from drmperm.data._groups import read_groups
from drmperm.exceptions import DataWarning, InputError
from drmperm.model._model import unpack
from drmperm.monitoring._looks import AgainstBaseline, AgainstValue, Found, Key, Looks
from drmperm.monitoring._programme import read_programme
from drmperm.monitoring._results import MonitoringResults, named
from drmperm.permutation._notes import missing_tests, too_few
from drmperm.reporting._format import UNUSED_MODEL


def monitor(
    data: Any,
    measure: Any,
    *,
    horizon: int,
    baseline: Any = None,
    value: Any = None,
    relative: bool = False,
    alternative: str | None = None,
    window: int = 1,
    by: Any = None,
    q: Any = 0.5,
    alpha: float = 0.05,
    n_resamples: int = 10001,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: Progress = "auto",
) -> MonitoringResults:
    """Take every look of a programme so far, holding the chance of any false alarm.

    Each test has the level ``alpha`` over the horizon times the tests of one look. A
    look uses no later data, so with the same ``rng`` a new occasion changes no earlier
    row. The first look settles which groups are watched, and each quantile's width.

    Parameters
    ----------
    data : Panel, DensityRatioModel or DensityRatioResults
        All occasions so far. A model is built anew for each look.
    measure : Measure, str, list or dict
        As for ``estimate``. With a baseline, the paper's statistics serve too; those
        that fit a model need one baseline occasion and a window of 1.
    horizon : int
        The number of looks that the programme plans. A look beyond it is an error.
    baseline : label or list, optional
        Its occasions. Each later one is a look, and is compared with them by the
        permutation test. Without a baseline every occasion is a look, and its level is
        compared with ``value`` by ``estimate``.
    value : float, tuple or dict, optional
        The change that is tolerated, by default none. Without a baseline it is the
        design value, and is required. A dict has one for each measure's label. For
        equivalence, (low, high).
    relative : bool
        Whether changes, and ``value``, are fractions of the baseline: -0.05 is a fall
        of 5%.
    alternative : {"two-sided", "less", "greater", "equivalence"}, optional
        What raises an alarm. ``"less"`` is a change, or a level, below ``value``. It is
        required without a baseline, and otherwise two-sided by default.
    window : int
        A look pools so many of the latest occasions after the baseline.
    by : str, list or array_like, optional
        Groups to watch one by one, as for ``estimate``.
    q : float or list
        The probabilities for ``"quantile"``, ``"em"``, ``"el"`` and ``"elr"``.
    alpha : float
        The chance of any false alarm, over all looks, measures and groups.
    n_resamples : int
        The number of permutations of each look.
    rng : int or Generator, optional
        The seed. Give the same number every year.
    n_jobs : int
        The number of joblib workers; -1 for all cores.
    progress : bool or "auto"
        Whether to show a bar; by default, for long runs that someone watches.

    Returns
    -------
    MonitoringResults

    See Also
    --------
    drmperm.simulation.monitoring_study : A programme's chance of an alarm.

    Examples
    --------
    >>> import drmperm as dp
    >>> from drmperm.measures import Quantile
    >>> panel = dp.Panel.from_frame(dp.datasets.load_lumber(), "mor", "year", "mill")
    >>> fifth = Quantile(0.05)
    >>> report = dp.monitor(panel, fifth, value=20, alternative="less", horizon=15)
    >>> report.first_alarm is None
    True
    """
    panel, model = unpack(data)
    programme = read_programme(
        panel._occasions, baseline, horizon, window, relative, alpha
    )
    value, alternative = programme.hypothesis(value, alternative)
    looks_class = AgainstBaseline if programme.baseline else AgainstValue
    looks = looks_class(
        programme,
        panel,
        model,
        measure,
        value,
        alternative,
        by,
        distinct_levels(q),
        check_count(n_resamples, "n_resamples"),
        draw_entropy(rng),
    )
    results = _taken(looks, rng, n_jobs, progress)
    give_warnings(results._notes)
    return results


def _taken(
    looks: Looks, rng: Seed, n_jobs: int | None, progress: Progress
) -> MonitoringResults:
    """Take every look, and gather the results of the watched tests.

    ``rng`` is only shown in the report: ``looks`` already holds its entropy.
    """
    programme, panel = looks.programme, looks.panel
    keys = [(watched.measure, watched.group) for watched in looks.watched]
    count = len(programme.looks)
    table = np.empty((len(Found._fields), count, len(keys)))
    notes: list[list[Note]] = [[] for _ in range(count)]

    ever_tested: set[Key] = set()

    def store(look: int, taken: tuple[dict[Key, Found], list[Note]]) -> int:
        by_key, notes[look] = taken
        ever_tested.update(by_key)
        table[:, look] = np.transpose([by_key.get(key, Found()) for key in keys])
        notes[look] += _gap_notes(keys, by_key, looks.threshold)
        return 1

    run_tasks(
        looks.take,
        range(count),
        store,
        total=count,
        unit="looks",
        n_jobs=n_jobs,
        progress=progress,
    )
    estimates, lower, upper, pvalues, is_blind, starts = table
    if not ever_tested:  # The call itself must be at fault.
        raise InputError(notes[-1][0].text)
    facts = panel._facts()
    if looks.model and not looks.fits_model:
        facts.append(UNUSED_MODEL)
    if programme.baseline:
        facts.append(("Permutations", f"{looks.n_resamples:,}"))
        if isinstance(rng, Integral):
            facts.append(("Seed", str(rng)))
    names = [programme.occasions.names[k] for k in programme.looks]
    of_panel = [Note(text) for text in panel._about.notes]
    return MonitoringResults(
        programme,
        looks.watched,
        estimates,
        lower,
        upper,
        pvalues,
        is_blind > 0,
        starts[0],
        None if looks.by is None else read_groups(panel, looks.by).name,
        facts,
        [
            *of_panel,
            *_warnings_of(names, notes),
        ],
    )


def _gap_notes(
    keys: Sequence[Key], found: dict[Key, Found], threshold: float
) -> list[Note]:
    """Name a look's tests that are not watched, are missing, or cannot give an alarm.

    ``keys`` are the watched tests, and ``found`` has the look's results.
    """
    notes = []
    if new := [key for key in found if key not in keys]:
        text = (
            f"The first look lacked {named(new)}, so the threshold does not allow for "
            "them, and they are not watched. Start a programme of their own."
        )
        notes.append(Note(text, DataWarning))
    if missing := [key for key in keys if np.isnan(found.get(key, Found()).pvalue)]:
        notes.append(missing_tests(named(missing), "", DataWarning))
    if blind := [key for key in keys if found.get(key, Found()).is_blind]:
        cure = "Sample more clusters, or watch fewer groups."
        notes.append(too_few(named(blind), threshold, cure))
    return notes


def _warnings_of(names: Sequence[str], of_looks: Sequence[list[Note]]) -> list[Note]:
    """Merge the looks' notes: each remark once, in the words of its latest look.

    ``names`` has the name of each look's occasion, and ``of_looks`` its notes.
    """
    remarks: dict[Any, dict[str, Note]] = {}
    for name, notes in zip(names, of_looks, strict=True):
        for note in notes:
            # Counts and occasions differ from look to look, and names in quotes do not.
            key = note.category, re.sub(r"('.*?')|\d[\d.,]*", r"\1", note.text)
            remarks.setdefault(key, {})[name] = note
    merged = []
    for by_look in remarks.values():
        *earlier, (name, note) = by_look.items()
        likewise = f" (and likewise {', '.join(dict(earlier))})" if earlier else ""
        merged.append(note._replace(text=f"{name}{likewise}: {note.text}"))
    return merged
