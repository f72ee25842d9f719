"""How kst chooses, and the numbers that its choices rest on.

1. The **survey** (`survey/`) finds the breaks and the time scales of the problem. It makes all
   grids, and makes none that is too coarse to see them. Coarse grids can miss the same thing and
   agree, so agreement counts only among these.
2. The **candidates** (`candidates.py`) are the schemes that suit the problem, judged by the
   attributes that they declare. Without a tolerance, `default.py` takes the highest order that
   costs about ten of Euler's steps, unless one that uses the equation's structure wins
   (`structure.py`).
3. A **search** (`paths/`, `means/`) measures each candidate's error, extrapolates to the steps that
   it would need, and goes on with the cheapest until one is within the tolerance.
4. An **audit** runs a few paths with much shorter steps, at every point of a sweep. If they
   contradict the result, the search goes on from shorter steps.

What cannot be established is said, in a warning or an error. Every number here is a count or a
ratio, so no choice depends on a unit. Work is counted in operations, never in seconds, so that a
choice is the same on any machine. One core does about 1e10 in a second.
"""

# 1. The survey: the forcing

SCAN = 1_031  # times at which a traced function is looked at first. A prime is in step with little.
BLIND_SCAN = 12_289  # the same without a trace. It sees whatever is wider than 1e-4 of the span.
GLANCE = 67  # for a very large function, or one whose code does not name the time
RESOLVED = 1e-5  # of a function's variation: what polynomials on the cells may miss, all told
FEW_SWITCHES = 32  # so many are all breaks. Of more, those are left out that `RESOLVED` allows.
MOST_CELLS = 2**19
MOST_SCANS, MOST_BLIND_SCANS = 1024, 64  # values of swept parameters that may move the forcing
MOST_ECHOES = 1024  # of cells, in all lags
PASSED_OVER = 0.03  # of a function's integral: given steps that miss more get a warning
STEPS_IN_A_QUICK_CELL = 8  # without a tolerance, where a cell is shorter than two steps

# 1. The survey: the time scales

SURVEY_PATHS, SURVEY_PATHS_FOR_EVENTS = 8, 512  # that show where the state goes
SURVEY_WORK = 1e9  # that they may take
FAR_HORIZON = 16  # times a time scale. Past it, steps grow with the time since the start.
LINGERING = 4  # times as long as the last of those, other paths may take to stop, or to forget
RINGING = 3  # radians that a mode turns as it fades, past which no step of a mean may pass over it
STEPS_ACROSS = 4  # in the time that the noise takes from one wall to the other
STEPS_IN_A_LAG, MOST_STEPS_FOR_A_LAG = 4, 4096  # in the longest, and for its sake in the whole span
# A layer in which the noise jumps is thin if its rate is so many times the others. Steps then
# follow it only in a Stratonovich equation, up to so many, and unless it is low: Heun's scheme
# misses by about a fortieth of the cube of its height.
THIN_LAYER, MOST_STEPS_FOR_A_LAYER, LOW_LAYER = 16, 2**17, 0.1

# 2. The candidates

STIFF_STEPS = 64  # that the drift needs, past which the schemes for stiff equations join in
HIGHEST_ORDERS = 3  # of the schemes with derivatives, so many are tried for paths

# 2. The candidates that use the equation's structure

REACH = 4  # variances over the span, within which paths come to the zero of a root
LONG_RUN = 50  # time scales of Langevin dynamics, over which errors in the energy add up
RESOLVED_STEP, STIFF_STEP = 0.02, 1.0  # in units of the drift's fastest time scale
WORTHWHILE_STEP = 4  # likewise. From it on, solving the linear part may repay its low order.
LANGEVIN_STEP = 0.8  # likewise. Past it, the momenta would be over 15% too cold.
REST = 0.6  # of a change in the state: what may come back in a step, beside the linear part
SHAKEN = 0.5  # of a slow state's noise: what fast noise may feign by being held for a step
NOISE_AT_A_ROOT = 0.25  # of the rate at which the noise changes itself, which a splitting follows

# 3. The search for paths

FIRST_STEPS = 16
GROWTH = 8  # the most by which steps or paths change before the next look
# A round has so many paths, up to so much work.
PILOT_PATHS = {128: 2e8, 64: 1e9, 48: 4e9, 32: 2e10, 16: float("inf")}
# A round that is not expected to be the last has so many at most. It may miss rare large errors,
# and so ends the search only if its own are within this share of the tolerance.
PATHS_ON_THE_WAY, MET_ON_THE_WAY = 64, 0.5
# Rare large errors make a small sample optimistic. So its mean square is raised by this many of its
# standard errors, and its root by this factor.
STANDARD_ERRORS_OF_PATHS, ALLOWANCE = 3, 1.15
AIM = 0.85  # of the tolerance. It is lowered if the forecasts prove too hopeful.
NEAR, RIVAL = 1.25, 2.0  # a cost within these factors of the least ends the search, or stays in it
# A rival is not tried if it saves less, on so many paths, than a round costs with its Python.
USUAL_PATHS, ROUND = 4096, 1e8
LANES = 16  # paths that wait for one another, while any of them splits a step
# The high orders, which are slow to compile, join in at once for a relative tolerance below the
# first. Otherwise they wait until the others prove to need over the second work for one path.
TIGHT, CHEAP = 3e-3, 3_000
ROUNDS, PATIENCE = 14, 5  # after the second, any method that has met the tolerance will do
# Past this work in a round the search gives up: sooner if paths part, as in chaos, and later in
# Python or with the goal in sight.
MOST_WORK, IF_PARTED, IN_PYTHON, IF_IN_SIGHT = 5e10, 0.15, 4, 8
IN_VAIN = 2  # times that work, in rounds that came no nearer to the goal, ends it too
# What jumps with the path is judged in law, to this share at best, on up to so many paths.
LAW_RTOL, LAW_PATHS = 0.01, 2**16

# 3. The search for means

FIRST_LEVEL = 4  # steps, and twice as many at weak order 1
FEWEST_PATHS, MOST_PATHS, PILOT_WORK = 256, 4096, 2e7  # of a first look
SET_UP, LEAST_WORK = 3e8, 3e7  # the worth of the Python around a new scheme, and around more paths
FAILURE = 4  # times its cost, a try that failed counts against the next
# A rival within this factor of the least cost gets more paths, for this share of that cost.
CLOSE, LOOK_SHARE = 4, 0.02
STANDARD_ERRORS = 2.1  # 19 runs in 20, with 16 scramblings
SOBOL_POWER = 1.7  # the paths grow as this power of the accuracy, in place of the square
# With more normal numbers in a path, Sobol points double its cost. They must then leave at most
# this share of the error that the values' mean deviation would give.
MOST_FOR_SOBOL, LEFT_BY_SOBOL = 2**14, 0.8
EARLY_WORK = 3e8  # up to which more paths are cheap, and so only a clear bias shortens the steps
CLEAR = 4  # standard errors, past which a gap between two means is no accident
SLOWEST_FALL = 0.71  # of the bias when the step is halved: that of order 1/2
LEFT_AT_LEAST, LIKELY_LEFT = 0.03, 0.25  # of the bias, after extrapolation, whatever the gaps say
DOUBT_IN_EXTRAPOLATION = 0.4  # of the noise in its bias, which that noise has mostly made larger
FIRST_HIT_PATHS, FIRST_HIT_WORK = 2**20, 5e9  # spent on a value that has not yet varied
FIRINGS = 16  # of a rare event, which as much is spent to see
WORK_ON_A_DOUBT = 1e11  # spent on a heavy tail, or on an audit, before an error
TRIES, DEAR_TRIES = 7, 2  # of shorter steps that do not help, before an error

# 4. The audit

AUDIT_PATHS, DEAR_WORK = 16, 1e9  # Past that work, an audit of paths has half as many.
AUDIT_FACTORS = 11, 37, 127  # by which its steps are shorter: primes, the largest that is cheap
DEEP_FACTORS, DEEP_WORK = (509, 2039), 2e7  # likewise, where a state may hide a narrow feature
AUDIT_MARGIN = 1.3  # times the tolerance: an error of paths that is clearly past it contradicts
AUDIT_SHARE = 0.03  # of the work so far, which is what cheap means
# A stiff scheme is audited with steps that follow the fast states. That may be expected to take the
# first work. If the fewest paths would take over the second, it has a usual factor.
STIFF_AUDIT_WORK, MOST_STIFF_AUDIT_WORK = 3e9, 3e10
