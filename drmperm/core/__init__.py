"""The numerics of the density ratio model, on arrays alone. Internal.

A permutation is refitted without reading the rows:

1. The pooled values stay, so the data enter the likelihood only through each
   occasion's total of the basis.
2. A few nodes stand for all rows (``_quadrature``). The sorted values are cut into
   pieces, at a spline's knots first. Each becomes a Gauss rule of its own
   distribution, in y or log y: 4 to 12 nodes to solve, and twice as many to check.
3. All fits lie near the centre, the fit to the permutations' mean totals. The batch
   iterates with the centre's inverse Hessian, which each fit corrects by BFGS
   (``_batch.Chord``). Slow fits get Newton steps. With few terms, a long run starts
   from a polynomial that is fitted to 256 pilot solutions (``_batch.Surrogate``).
4. Quantiles come by bisection, in stored cumulative sums of the pieces' polynomials.
5. Every fit is checked (``_batch.Refitter``). One that fails is repeated on finer
   pieces, then on the full sums, which run over all distinct values. A quantile is
   accepted only if the CDF clears its level by ten times the estimated error;
   otherwise the full sums decide.

The bootstrap fits its resamples in batches on the nodes or, on large data, by way of
bins; both end on the full sums (``_reweighted``).

The same names and shapes hold in every file:

``n_terms``
    The terms of the basis q, with the intercept first.
``beta`` : (n_params, n_fits)
    The coefficients of each occasion after the first, one occasion after another.
    The intercept has absorbed log(n_k / n_0). A single fit is a batch of one.
``params`` : (n_params, n_fits) or (n_params + 2, n_fits)
    ``beta`` and, under a constraint, its two multipliers.
``totals`` : the shape of ``params``
    The sums of the basis over each occasion after the first, then two zeros under a
    constraint. A permutation changes nothing else.
``shares`` : (n_occasions, n_nodes, n_fits)
    w_k(y) = exp(beta_k' q(y)) / sum_s exp(beta_s' q(y)), with beta_0 = 0.
"""
