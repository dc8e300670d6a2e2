"""The constants that steer the default preset, each with its reason.

Floors that only keep the arithmetic finite are defined where they are used. The penalty's strengths
are counted in pseudo-observations, and r is the number of columns.
"""

BANDWIDTH_RATE = -0.2  # the best bandwidth falls as this power of the number of rows

# The penalty. `Config.shrinkage` multiplies all of it.

# The reference density is Student's t with this many degrees of freedom. It is close to a Gaussian,
# yet no row is impossible under it.
REFERENCE_FREEDOM = 20
# Each density gets this many pseudo-observations from the reference, plus r, because a search among
# more directions finds more shape by chance.
REFERENCE_ROWS = 10
# The initial covariance counts for this share of a component's rows. Inflating a source imitates a
# smaller bandwidth, and this prior keeps its variance on the grid below 1 + 1 / share.
SCALE_PRIOR = 0.05
# The pooled covariance counts for this many times r + 2 rows. That keeps a covariance invertible
# when a component has fewer rows than columns.
POOLED_ROWS = 0.5
# That prior fades once a component has this many times as many rows. Even a small share of a wide
# neighbour's covariance would swamp a thin cluster that has enough rows of its own.
POOLED_FADE = 20
# This many rows say nothing about how wide their component is.
NO_SPREAD = 2

# Wide data.

# `n_sources="auto"` keeps this many sources, but no more than this share of an average component's
# rows. With as many sources as rows, a component would fit any partition.
AUTO_SOURCES, AUTO_SHARE = 24, 0.75
# Columns are scaled down to at most this many times the median standard deviation, or the one in
# the smallest unit would fill the subspace. Standardising them all would inflate those that are
# nearly constant. The limit grows with r / n, as the principal components of noise do.
WIDEST_COLUMN = 2
# A column whose range is this many times below the median range is taken to be in other units.
OTHER_UNITS = 10
# Cells that are gross outliers in their columns count as errors if they occur in at most this share
# of the rows. If they are more common they belong to the data, as with sparse counts.
OUTLYING_ROWS = 0.1
# With fewer rows per column than this, a component's shape comes mostly from its prior or by
# chance.
ROWS_PER_COLUMN = 5

# Awkward data.

# A row is a gross outlier if it alone contributes this share of a variance. No row in a group of
# three equal ones can do that.
OUTLIER_SHARE = 0.4
# It must also lie this many standard deviations out, which matters only with very few rows.
OUTLIER_DISTANCE = 5
# A cell on a point mass is given an error, whose standard deviation is the column's times the
# mass's share of the rows times this. A component that sits on the mass then gains about what its
# mixing weight costs, and no more.
POINT_MASS_ERROR = 0.8
# The number of point masses that are recorded for each column: enough for a floor, a ceiling and a
# special code. The saved arrays have this length.
POINT_MASSES = 3
# If a column's values are unevenly spaced, its rounding step is the widest spacing that this share
# of the rows have.
COARSE_SHARE = 0.1
# A bandwidth is at least this many times its source's rounding error. That is half a rounding step,
# which leaves ripples of 1% between the values.
ROUNDING_BANDWIDTH = 3**0.5
# In that floor, an error counts for at most this share of its column's standard deviation. Values
# that are further apart are categories, and so wide a kernel would overstate their variance.
WIDEST_ERROR = 0.2

# The number of times that an incomplete row is completed, in a step and in a prediction.
FIT_DRAWS, PREDICTION_DRAWS = 16, 256

# The initialisation. Its scores are in nats per row and column.

# The degrees of freedom of its Student's t mixtures. The first is heavy-tailed, and the second
# nearly Gaussian.
FREEDOMS = 8.0, 50.0
# In two thirds of the candidates, this share of each component's covariance is the pooled one. Real
# classes are often more alike in shape than the best fit makes them.
POOLING = 0.6
# A candidate need only come near an optimum. So EM stops after this many iterations, or when it
# gains less than this.
EM_PASSES, EM_TOL = 20, 2e-4
# The EM iterations after a swap or a repair. These begin near an optimum, and later rounds continue
# them.
MOVE_PASSES = 10
# What full agreement with all the candidates adds to a score.
AGREEMENT = 0.4
# A candidate whose score is this far below the best has 1 / e of a vote, and 1 / e of the chance to
# supply a cluster in a swap.
VOTE = 0.12
# A rare cluster has at most the first share of the rows. Their responsibilities for it must average
# at least the second.
RARE_SHARE, DISTINCT = 0.05, 0.9
# A component is split if one cut explains this share of a column's variance, as it does for two
# equal Gaussians six standard deviations apart.
PLAINLY_TWO = 0.9
# Elliptical components often cut overlapping clusters in the wrong place. So once the
# responsibilities keep the first share of the weights' entropy, an alternative start is tried too.
# One more is tried for each further amount of the second share.
LEAST_OVERLAP, OVERLAP_PER_ALTERNATIVE = 0.15, 0.02
# An untransformed candidate is also tried if its total AIC is within this many nats of the best,
# and its adjusted Rand index with the voted partition is below the second number.
CLOSE_FIT, OTHER_CLUSTERS = 30, 0.5
# Separating a column's tied values can lower the objective by about its squared error, in standard
# units. An alternative start must win by this many times that.
TIES_MARGIN = 2
# The objective hardly minds a gap inside a component, so it may prefer a cut across a gap to one
# along it. An alternative must also win by this share of any further entropy in its memberships.
DOUBT_MARGIN = 0.2
# Starts are compared after this many steps, which picks about as well as running them to the end.
TRIAL_STEPS = 15

# Newton's method.

# The longest step, in radians or standard deviations. The quadratic model holds to about here.
LONGEST_STEP = 0.3
# A pair of Gaussian sources has a singular Hessian, whose diagonal is lifted by this factor.
CONVEXITY = 1.1
# The step size grows after a success, and shrinks faster after a refusal.
GROWTH, BACKTRACKING = 1.5, 1 / 3
# Four refusals in a row take the step size below this. The next step then keeps the matrix, and
# refits only the densities.
LEAST_STEP_SIZE = 0.03

# Running and stopping.

# The number of steps that keep the initial responsibilities, so that the sources are found before
# any row changes its cluster.
WARM_UP = 12
# A run ends after this many steps without progress, which is more than refusals alone can cause.
PATIENCE = 5
# In those steps the weights may move by this many times `tol`. Further steps then seldom move many
# rows.
DRIFT = 2
# With r**2 / 2 angles to adjust, the objective creeps down long after the clusters have settled. So
# beyond this many columns, the tolerance grows as the square of their number.
WIDE = 8
# The initialisation uses at most this many rows, which still show a cluster of one row in a
# thousand.
SUBSAMPLE = 16384

# Two runs whose adjusted Rand index is below this have found different clusters.
AGREEING = 0.8

# Streams.

# Until this many rows have come, they are too few to settle the clusters and are fitted afresh.
FIRST_ROWS = 100
# Later rows are buffered until they are at least the first number, and the smallest component can
# expect the second number times r + 1 of them. A step on fewer rows would be biased.
FEWEST_IN_STEP, STEP_ROWS_PER_COLUMN = 256, 10
# No more rows than this are buffered, however rare a component is.
MAX_BUFFERED = 4096
# Once it has enough rows, a step takes no more than this share of the weight seen before it.
STEP_SHARE = 0.125
# In a step, a component keeps this power of the share that earlier rows have in all that it has
# seen. A power of one would weigh all rows alike, but the early ones were assigned by a poor fit.
FORGETTING = 3
