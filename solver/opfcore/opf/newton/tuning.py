"""The tolerances and factors that several parts of `newton` share, each with its unit and its reason.

The objective is divided by an ordinary marginal cost (`money.py`), so a *price* of one is that of
ordinary power. Those of one kind of cycle stand at the top of `cold.py` and `warm.py`.
"""

# When a solve ends
MISMATCH = 5e-7  # per unit: half of what the audit allows
FIRST_GAP = 2e-7  # of the objective: a first solve is also asked for its prices
TRACKING_GAP = 3e-5  # of the objective: a third of the error that is promised
LEAST_STAKE = 1e-4  # the objective's size, where it is smaller: a relative gap on zero never closes

# For each per unit. Like the caps of the limits, it is a multiple of the dear units' cost.
SHED_PRICE = 1e7  # load is the last to give way, with a unit's least output that nothing can take

# Ranges, in per unit
HELD_RANGE = 1e-8  # a control with less room than this does not move
LEAST_SOFT_RANGE = 1e-6  # a barrier needs an interior; a hundred of these on a bus are within tolerance

# Weights in the matrix. The factorization does not pivot between buses, so they are kept in bounds.
STIFFNESS = 3e7  # the most that a limit weighs
STIFFNESS_PER_PRICE = 1e7  # more for each unit of a limit's multiplier, so that a dear limit still holds
MOST_GAIN = 1e4  # a rating's weight is divided by its branch's admittance, up to this; or it would not hold

# The curvature that is added, relative to the local price, until the step leads to a minimum
FIRST_SHIFT = 1e-4
SHIFT_GROWTH = 8.0  # from one try to the next
SHIFT_DECAY = 0.25  # from one cycle to the next
LEAST_SHIFT = 1e-7  # below this it is dropped
LAST_SHIFT = 1e14  # beyond this the matrix is taken to be singular

# The longest step over which the linear model of a branch is of use
VOLTAGE_STEP = 0.2  # per unit
ANGLE_STEP = 1.0  # radians across a branch
