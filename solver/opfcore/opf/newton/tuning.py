"""Every tolerance and factor of `newton`, with its unit and its reason. `bench tuning` varies them.

A price is a multiple of an ordinary marginal cost, and a gap is a share of the objective's size |f|.
"""

from typing import NamedTuple

# When a solve ends
MISMATCH = 5e-7  # pu: half of what the audit allows
FIRST_GAP = 2e-7  # a first solve is also asked for its prices
TRACKING_GAP = 3e-5  # a third of the error that is promised
MIN_OBJECTIVE_SIZE = 1e-4  # a relative gap on zero never closes
# What a change of one pu of power is worth in other variables, to weigh their gradients.
VOLTAGE_SCALE, DEVICE_SCALE = 0.01, 0.1  # pu or radians: the inverse of a usual admittance, and of a tenth

# The formulation
HELD_RANGE = 1e-8  # pu: a control with less room has no interior for a barrier, and does not move
MIN_SOFT_RANGE = 1e-6  # pu: a limit's range is widened to this; a hundred on a bus are within tolerance
LAST_RESORT = 10.0  # times the dearest stated price, for spilling power; and again, for reactive limits
LOSSES_PRICE = 0.05  # where power is worth less: enough to set the voltages, too little to move a dispatch
TAX = 1.5  # times that, on all units: more than a free unit could save in losses by feeding the sink
NEAR_FLOOR = 0.05  # of the load: limits may keep this much output above the units' floors in a surplus
SURPLUS_VOLTAGE_STEP = 0.012  # pu in a tick, about a step of a tap changer; a quarter more if it has drifted
SURPLUS_VOLTAGE_PRICE = 30.0  # for each pu beyond: far more than losses are worth, and less than a violation
UNUSED_IMBALANCE = 1e-4  # pu: less is what the barrier leaves, and within the tolerance of any limit
ROW_TOLERANCE = (
    2e-4  # of a coupling row's radius: less than half of what counts as an overload after an outage
)
YIELDING_ROWS = 0.05  # of coupling rows' prices, once the network's own limits give way: those come first
NOTHING_SHED = 1e-7  # pu: so little need not be named, since the audit allows it as a mismatch

# Equations that are smooth only in pieces
CORNER_DISTANCE = 1e-2  # pu: the barrier may keep a point this far from a corner that it presses on
CORNER_SHARE = 0.02  # of a smaller range, so that no piece of it is passed over
CORNER_GAIN = 1e-3  # a price: less is what the tolerances leave, and crossing for it would go to and fro
MAX_PIECE_CHANGES = 12  # in one solve; every line and group may change in each
CURTAILMENT = 0.5  # of lost load's price: a DC line is cut back before load is shed to feed it
SURPLUS_IMPORT = 1.25  # times LOSSES_PRICE: more than the sink earns, and less than the units' tax

# The matrix. Its factorization does not pivot between buses, so weights are kept in bounds.
MAX_WEIGHT = 3e7  # of an inequality: with more, the pivots lose the network's own terms to rounding
MAX_WEIGHT_PER_PRICE = 1e7  # more for each unit of its multiplier, so that a dear limit still holds
MAX_ADMITTANCE = 1e4  # pu: a rating's weight is divided by its branch's, up to this; or it would not hold
MIN_DEVICE_PIVOT = 3e-5  # a device's own curvature can vanish, and it is eliminated before its buses
EQUATION_WEIGHT = 1e12  # of a link that is an equation: finite, in case all its injections are held
MIN_ROW_WEIGHT = 1e-9  # of a column of the border, which takes its inverse: so little changes no step
MIN_CIRCLE_CURVATURE = 1e-3  # as WARM_DAMPING: a circle with less across its radius needs no second column
DEVICE_DELTA = 0.01  # of its branch's: a device that moves with its bus's voltage changes no flow

# The inertia correction, relative to the local price. The scheme is Ipopt's (Waechter and Biegler 2006).
FIRST_DELTA = 1e-4  # too little to slow the cycles; also the least that shows a problem as not convex
DELTA_GROWTH = 8.0  # from one try to the next: each try costs a factorization
DELTA_DECAY = 0.25  # from one cycle to the next, so that most cycles need one try
MIN_DELTA = 1e-7  # below this it is dropped, which gives back Newton's convergence
MAX_DELTA = 1e14  # beyond this the matrix is singular, and no correction helps

# The longest step over which the linear model of a branch is of use
MAX_VOLTAGE_STEP, MAX_ANGLE_STEP = 0.2, 1.0  # pu, and radians across a branch


class ColdStart(NamedTuple):
    """Options of one cold attempt. Prices and mu are times the penalty scale, except a mu of one."""

    start_mu: float
    to_boundary: float  # the share of the way to a boundary that one step may go
    min_centering: float  # the least share of mu that a cycle aims to keep
    max_price_level: float  # the mean price at which the attempt is given up for the next
    passed_share: float = 0.0  # of the rows, whose boundaries one step may pass


STARTS = (
    # Quick where every limit can hold. Where one cannot, the prices pass 1e3 within a few cycles.
    ColdStart(start_mu=1.0, to_boundary=0.995, min_centering=0.0, max_price_level=1e3, passed_share=3e-4),
    # Near the prices at which limits give way; then with shorter steps, for a path that is not smooth.
    ColdStart(start_mu=1e4, to_boundary=0.99, min_centering=0.0, max_price_level=1e7),
    ColdStart(start_mu=1e2, to_boundary=0.95, min_centering=0.2, max_price_level=1e7),
)
# The priced problem always has an answer, so no price is too high. It begins nearer to its own prices.
PRICED_STARTS = tuple(
    start._replace(max_price_level=float("inf")) for start in (STARTS[1]._replace(start_mu=10.0), *STARTS[1:])
)
MANY_SADDLES = 4  # cycles with a new inertia correction: such a path may have passed a better optimum
BUSES_PER_SADDLE = 1500  # each saddle is local, so a large network needs more before its cost is in doubt
LARGE_CHANGE = 0.08  # of the loads' norm: after more than this, a cold start takes fewer cycles

# Trying again to hold limits that could not all hold
EDGE_MARGIN = 0.01  # of the loads, inside the edge of what can hold: more than their noise
EDGE_TICKS = 20  # nearer to the edge, after this many ticks in a row inside it
PENALTY_FALL = 0.25  # of the penalty then: a fall to this counts as inside, whatever the cut says

# The cold start's point
START_MARGIN = 0.1  # of its range, from each bound: the first steps are cut short by a bound that is near
OPEN_RANGE = 1.0  # pu: stands in for a range that is open at one end
ABSURD_VOLTAGES = 0.5, 1.5  # pu: a limit beyond these stands for none
USUAL_VOLTAGES = 0.9, 1.1  # pu: what the start takes in its place
ABSURD_REACTIVE = 50.0  # pu: likewise; so is a limit of more than the whole load
START_SLACK = 1.0  # pu: a soft limit starts as if this far away, so that the first steps are long
START_GAP = 100.0  # more complementarity drives the point far from the optimum

# Cold cycles
MAX_COLD_CYCLES = 200  # the hardest PGLib cases take over a hundred
COLD_DAMPING = 1e-8  # keeps the pivot of an injection with a linear cost and no bounds off zero
COLD_EXCESS = 3e-5  # pu past a limit that holds, at the end: a third of the audit's tolerance
DUAL_TOLERANCE = 1e-5  # a gap: the dual infeasibility at the end is a tenth of the promised error
COST_CYCLES = 12  # spent on the cost alone, once it is known well enough beside the penalties
MIN_CORRECTOR_STEP = 0.5  # of the predictor's: a shorter step shows that the second-order term misleads
# Among very many limits, some always cut a step short. An attempt may pass those, and move each by itself.
MIN_PASSED = 10  # rows: a network that has too few for this many passes none
UNBOUNDED_GAP = 1e-4  # till then its variables may leave their bounds: projecting a voltage opens the flow
MAX_STRETCH = 4.0  # times the step to the first boundary
PASSED_KEEP = 0.5  # the most of its slack, or its multiplier, that a row keeps when it is passed
SHORT_STEP = 0.1  # after one, the inertia correction is still needed and does not decay
STALLED_STEP, STALLED_CYCLES = 1e-2, 20  # so many such steps in a row: another start will be quicker
FLAT_CYCLES = 3  # at the optimum with the flow still open: the point is sliding along a flat valley
CLOSE_MISMATCH, CLOSE_GAP = 1e-2, 1e-3  # pu, and a gap: from here on, warm cycles converge
NONCONVEX_LEAD = 10.0  # complementarity over dual infeasibility; with less, the point jams at its limits
PERTURBATION, PERTURBATION_CYCLES = 1e-2, 8  # pu or radians that take devices off a saddle, and how often

# Warm cycles
MAX_WARM_CYCLES = 14  # a cold start takes about 20
BARRIER_GAP = 2e-5  # what the barrier costs, as each limit that binds costs mu: a fifth of the promised error
NEARLY_BINDING = 1e-3  # pu: the barrier keeps a limit that binds about this far away
MIN_BINDING = 20  # a count: with fewer, mu would be so large that a small network's setpoints are blurred
NARROW_RANGE = 1e-2  # pu: within this width, the barrier presses from both sides
WARM_DAMPING = 1e-3  # curvature added to each injection, so that units of equal cost do not swap their loads
HIGH_PRICE = 10.0  # a price above this comes from a limit that is strained, and is no guide elsewhere
RESCALE = 2.0  # when prices, cost or penalties have changed by this factor, mu and the tolerances follow
STALE_RATIO = 10.0  # a weight that is off by this factor is that of a limit which has come or gone
MAX_STALE_ROWS = 3  # with more such limits, a step on the kept factors is wasted
MAX_TICKS_KEPT = 25  # the curvatures in kept factors age too
DUAL_OVERSHOOT = 0.05  # times sigma: a multiplier further past its range is a poor guess for the next cycle
TRAVEL = 20.0  # times its overshoot: how far a quantity may go once its limit lets go
WARM_GAP = 1e-5  # what more cycles could gain at the end; with the barrier's, it makes the tracking gap
WARM_MISMATCH = 1e-2  # pu: closing more than this would move the point off the optimum
WARM_EXCESS = 8e-5  # pu: just within the audit's tolerance
TRUSTED_DELTA = 1e-3  # with more inertia correction than this, short steps prove nothing
ROUTINE_CYCLES = 2  # a change of load that took no more needs no check of Newton's decrement
CLOSING_STEPS, CLOSING_RATE = 4, 0.3  # steps that leave more of the mismatch are slower than a new cycle


class Smoothing(NamedTuple):
    """How warm cycles treat the inequalities on one kind of quantity; see `warm/central_path.py`."""

    sigma: float  # price for each pu: about the network's curvature in this quantity
    margin: float  # pu: more than a tick moves it, so a row that is further from its limit is left out
    overshoot: float  # pu past its limit in one step: as far as the next cycle can bring it back


VOLTAGE = Smoothing(sigma=100.0, margin=0.02, overshoot=0.003)
REAL = Smoothing(sigma=0.3, margin=float("inf"), overshoot=0.05)
REACTIVE = Smoothing(sigma=1.0, margin=0.5, overshoot=0.05)
DEVICE = Smoothing(sigma=10.0, margin=float("inf"), overshoot=0.03)
ANGLE = Smoothing(sigma=100.0, margin=0.05, overshoot=0.03)
FLOW = Smoothing(sigma=2.0, margin=0.3, overshoot=0.05)  # this margin is a share of the limit
COUPLED_FLOW = Smoothing(sigma=2.0, margin=1.0, overshoot=0.1)  # a sum of flows moves further than one
CIRCLE = COUPLED_FLOW._replace(sigma=0.5)  # nearly parallel rows trade their multipliers at little excess

# The nearest power flow. The limits' own weights are kept within ranges, so that what bound stays near.
MAX_FLOW_STEPS = 30  # each bound that stops a variable costs a step
POWER_WEIGHTS = 1.0, 1e3  # a power that was free moves thirty times as far as one that was bound
VOLTAGE_WEIGHTS = 1e2, 1e5  # a voltage moves a tenth as far as a power
