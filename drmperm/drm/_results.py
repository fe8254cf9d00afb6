"""The results of a fitted density ratio model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

from drmperm._checks import check_count, check_level
from drmperm._random import generator
from drmperm._saveable import Saveable
from drmperm._storage import State
from drmperm._typing import Progress, Seed
from drmperm.drm._bootstrap import BootstrapResults, bootstrap
from drmperm.drm._coefficients import Coefficients
from drmperm.drm._distributions import Distributions
from drmperm.drm._fit import Fit
from drmperm.drm._goodness import GoodnessOfFit, goodness_of_fit
from drmperm.drm._report import summarise
from drmperm.drm._specification import Specification
from drmperm.exceptions import InputTypeError
from drmperm.reporting._summary import Summary

if TYPE_CHECKING:
    from drmperm.drm._model import DensityRatioModel


class DensityRatioResults(Coefficients, Distributions, Saveable):
    """What ``DensityRatioModel.fit`` returns.

    Every member is computed when it is asked for. Standard errors, intervals and
    p-values all follow ``cov_type``.
    """

    _kind = "DensityRatioResults"

    @classmethod
    def _of(cls, spec: Specification, fit: Fit, cov_type: str) -> Self:
        results = cls.__new__(cls)
        results._spec, results._fit, results._cov_type = spec, fit, cov_type
        return results

    @property
    def model(self) -> "DensityRatioModel":
        """The model that was fitted."""
        from drmperm.drm._model import DensityRatioModel  # It imports this module.

        return DensityRatioModel._of(self._spec)

    @property
    def cov_type(self) -> str:
        """Either ``"cluster"`` or ``"nonrobust"``."""
        return self._cov_type

    @property
    def converged(self) -> bool:
        """Whether the solver reached the maximum."""
        return self._fit.converged

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.sample.nobs

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the design, the fitted percentiles and the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.
        """
        return summarise(self, check_level(alpha))

    def goodness_of_fit(
        self, n_resamples: int = 999, *, rng: Seed = None
    ) -> GoodnessOfFit:
        """Test whether the basis fits, by comparing fitted and empirical CDFs.

        Parameters
        ----------
        n_resamples : int
            How often to draw the random signs, one for each cluster, that give the
            distance its null distribution.
        rng : int or Generator, optional
            The seed.

        Returns
        -------
        GoodnessOfFit
        """
        count = check_count(n_resamples, "n_resamples")
        return goodness_of_fit(self._sandwich, count, generator(rng))

    def bootstrap(
        self,
        function: Callable[[Self], Any],
        n_resamples: int = 999,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: Progress = "auto",
    ) -> BootstrapResults:
        """Bootstrap any function of the results, resampling whole clusters.

        Clusters are drawn among those with the same stratum and the same pattern of
        occasions. Patterns with fewer than three clusters are pooled.

        Parameters
        ----------
        function : callable
            Takes results; returns a number, an array, a Series or a DataFrame.
        n_resamples : int
            The number of resampled panels.
        rng : int or Generator, optional
            The seed. One seed gives one result for any ``n_jobs``.
        n_jobs : int
            The number of joblib workers; -1 for all cores.
        progress : bool or "auto"
            Whether to show a bar; by default, for long runs that someone watches.

        Returns
        -------
        BootstrapResults
        """
        if not callable(function):
            raise InputTypeError(
                "bootstrap needs a function of the results, such as "
                f"lambda fit: fit.quantile(0.05), not {function!r:.40}."
            )
        build, cov_type = self._of, self._cov_type

        def evaluate(spec: Specification, fit: Fit) -> Any:
            return function(build(spec, fit, cov_type))

        return bootstrap(
            self._spec, self._fit, evaluate, n_resamples, rng, n_jobs, progress
        )

    def _dump(self) -> State:
        return {
            "model": self._spec.dump(),
            "beta": self._fit.beta,
            "converged": self.converged,
            "cov_type": self._cov_type,
        }

    def _restore(self, content: State) -> None:
        spec = self._spec = Specification.load(content["model"])
        sample, self._cov_type = spec.panel._sample, content["cov_type"]
        self._fit = Fit(sample, spec.design, content["beta"], content["converged"])

    def __repr__(self) -> str:
        return f"<DensityRatioResults of {self.model}; see .summary()>"
