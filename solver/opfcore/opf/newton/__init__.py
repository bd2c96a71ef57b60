"""The default method, `newton`: a primal-dual interior point method on the conditions (8), (10) and (11).

    minimize    f(x) + sum of cap * e             e >= 0: the excess of a limit that gives way
    subject to  g(va, x) = 0                      the power flow (8), with multipliers lambda
                c(x) + t - e - k z = 0            bounds (15) and limits (18), with slacks t >= 0

Notation, per unit and radians. Numbers in brackets are the paper's equations.

    va      the buses' angles
    x       every quantity that can have a limit; see `layout.py`
    lambda  the locational prices of P and Q, `price` in the code
    c, z    an inequality's value, sign * x[quantity] - bound, and its multiplier, from 0 to its cap
    k       1/(2s) for the paper's fixed penalty s * excess^2 (20); else zero
    mu      the barrier parameter: on the central path, t z = mu and e (cap - z) = mu
    L       the Lagrangian, f + lambda' g + z' c
    delta   the inertia correction: curvature that is added until the step leads to a minimum

f is divided by an ordinary marginal cost, so a price of one is that of ordinary power.
"""
