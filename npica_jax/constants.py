"""The constants that steer the default preset, each with its reason.

Floors that only keep the arithmetic finite stand beside the arithmetic. Counts of rows are of
pseudo-observations, and r is the number of columns.
"""

BANDWIDTH_RATE = -0.2  # the best bandwidth falls as this power of the number of rows

# The penalty. `Config.shrinkage` multiplies all of it.

# The reference density is Student's t: near a Gaussian, yet no row is impossible under it.
REFERENCE_FREEDOM = 20
# Rows of it in each density, plus r, as a search among more directions finds more by chance.
REFERENCE_ROWS = 10
# The start's covariance counts for this share of a component's rows. Inflating a source imitates a
# smaller bandwidth, and this holds its variance on the grid below 1 + 1 / share.
SCALE_PRIOR = 0.05
# The pooled covariance counts for this many times r + 2 rows: enough to keep an estimate from fewer
# rows than columns invertible.
POOLED_ROWS = 0.5
# It fades past this many times that, since even a small share of a wide neighbour would swamp a
# thin cluster that has rows enough.
POOLED_FADE = 20
# So few rows say nothing of how wide their component is.
NO_SPREAD = 2

# Wide data.

# `n_sources="auto"` keeps this many, but no more than this share of an average component's rows.
# With as many sources as rows, a component fits any partition.
AUTO_SOURCES, AUTO_SHARE = 24, 0.75
# No column counts for more than this many times the median deviation, or the one in the smallest
# unit would fill the subspace. Standardising them all would inflate those that are nearly constant.
# The limit grows with r / n, as the principal components of noise do.
WIDEST_COLUMN = 2
# A column whose range is this many times below the median range is taken to be in other units.
OTHER_UNITS = 10
# Cells that are gross outliers in their columns are errors if they lie in at most this share of the
# rows. In more they are the nature of the table, as with sparse counts.
WILD_ROWS = 0.1
# With fewer rows for each column than this, a component's shape is mostly its prior's, or chance.
ROWS_PER_COLUMN = 5

# Awkward data.

# A gross outlier makes this share of a variance on its own, which no group of three rows can do.
OUTLIER_SHARE = 0.4
# It also lies this many deviations out, which matters only on very few rows.
OUTLIER_DISTANCE = 5
# A cell on a point mass has an error of this much of the mass's share times the column's deviation.
# A component of its own then gains about what its mixing weight costs, and no more.
POINT_MASS_BLUR = 0.8
# A column's point masses are told apart up to this many: a floor, a ceiling and a code. The saved
# arrays have this length.
POINT_MASSES = 3
# Where steps are uneven, a column's is the widest that this share of the rows meet.
COARSE_SHARE = 0.1
# No bandwidth is less than this many times its source's error: half a step, which leaves ripples
# of 1% between the values.
ROUNDING_BANDWIDTH = 3**0.5
# But an error counts for at most this share of its column's deviation, since values that are
# further apart are categories, whose variance so wide a kernel would falsify.
WIDEST_ERROR = 0.2

# A step completes each row that has gaps this many times, and a prediction this many.
FIT_DRAWS, PREDICTION_DRAWS = 16, 256

# The start. Scores are in nats per row and column.

# Degrees of freedom of its Student's t mixtures: heavy-tailed, and nearly Gaussian.
FREEDOMS = 8.0, 50.0
# In two thirds of them the pooled covariance is this share of each component's, as classes are
# often more alike in shape than the best fit has them.
POOLING = 0.6
# A start need only find the basin. So EM stops after this many passes, or a gain this small.
EM_PASSES, EM_TOL = 20, 2e-4
# A move begins near an optimum, and later rounds go on with it.
MOVE_PASSES = 10
# What full agreement with all the candidates adds to a score.
AGREEMENT = 0.4
# So far behind the leader, a candidate has 1 / e of its vote, and of its chance to lend a cluster.
VOTE = 0.12
# A rare cluster has at most this share of the rows, whose responsibilities average at least this.
RARE_SHARE, DISTINCT = 0.05, 0.9
# This share of a variance lies between two equal Gaussians that are six deviations apart.
PLAINLY_TWO = 0.9
# Ellipsoids often cut overlapping clusters in the wrong place. So once the responsibilities keep
# this share of the weights' entropy another start challenges them, and one more for each so much.
LEAST_OVERLAP, OVERLAP_PER_CHALLENGER = 0.15, 0.02
# An untransformed candidate challenges them too if its AIC is within this many nats, in all, of the
# best candidate's, and its adjusted Rand index with the consensus is below this.
CLOSE_FIT, OTHER_CLUSTERS = 30, 0.5
# Parting a column's tied values gains a row up to about its squared error, in deviations.
TIES_MARGIN = 2
# Steps after which starts are compared: that picks about as well as at convergence.
TRIAL_STEPS = 15

# Newton's method.

# In radians or deviations: about as far as the quadratic model holds.
LONGEST_STEP = 0.3
# A pair of Gaussian sources has a singular Hessian, whose diagonal is lifted by this factor.
CONVEXITY = 1.1
# The step size grows after a success, and shrinks faster after a refusal.
GROWTH, BACKTRACKING = 1.5, 1 / 3
# After four refusals running, the matrix rests for a step and the densities alone are refitted.
LEAST_STEP_SIZE = 0.03

# Running and stopping.

# Steps with the start's responsibilities held, so that the sources are found before the rows move.
WARM_UP = 20
# Steps without progress that end a run: more than refusals can hold the objective still for.
PATIENCE = 5
# Weights may move by this many times `tol`. Then further steps seldom move many rows.
DRIFT = 2
# With r**2 / 2 angles to turn, the objective creeps down long after the clusters settle. So past
# this many columns, the tolerance grows as their square.
WIDE = 8
# Starts are sought among at most this many rows, which still show a cluster of one in a thousand.
SUBSAMPLE = 16384

# Two runs whose adjusted Rand index is below this have found different clusters.
AGREEING = 0.8

# Streams.

# Until this many rows have come, they are too few to settle the clusters and are fitted afresh.
OPENING_ROWS = 100
# Later rows are held until there are this many, and the smallest component can expect this many
# times r + 1 of them. A step on fewer would be biased.
FEWEST_IN_STEP, STEP_ROWS_PER_COLUMN = 256, 10
# But no more than this many are held, however rare a component is.
MOST_HELD = 4096
# A step that has rows enough takes no more than this share of the weight seen before it.
STEP_SHARE = 0.125
# What is kept of a component is this power of the earlier rows' share of all that it has seen. One
# would weigh all rows alike, but the early ones met a poor fit.
FORGETTING = 3
