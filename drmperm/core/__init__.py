"""The numerics of the density ratio model, on arrays alone. Internal.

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
