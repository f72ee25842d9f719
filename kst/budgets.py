"""How large a piece of work may grow before kst refuses it, or takes another way.

Sizes of graphs are counted in operations, where an elementary function counts as about 25. Each
budget depends on the run alone, never on a clock, so that a seed always repeats.
"""

# Tracing one of the user's functions
FUNCTION_OPERATIONS = 50_000
BRANCH_OUTCOMES = 256  # ways through its `if` statements
DECISIONS_IN_A_ROW = 64
SYMBOLIC_OPERANDS = 30_000  # of one operation on arrays that is unrolled
ARRAY_ELEMENTS = 250_000  # of an unrolled array that could receive symbols
LOOPED_ELEMENTS = 2**26  # of one operation on arrays that becomes a loop
SOLVED_SIZE = 16  # of a linear system in a user's function

# An equation is unrolled, with a node for each number, or else its arrays become loops
UNROLLED_STATES = 32
UNROLLED_OPERATIONS = 6_000  # of one function
MOST_UNROLLED_STATES = 5_000  # for a scheme that cannot work on loops
UNROLLED_AMONG_LOOPS = 16  # elements of an array
STATES_CHECKED_ONCE = 10_000  # past it, a trace is checked at one point, before and after a run
STATES = 2**24
SYMBOLIC_PARAMETER = 256  # a longer array is a table

# Proving that noises commute
PROOF_OPERATIONS = 120_000
PROOF_WORK = 1_000_000  # factors of polynomials, over all the proofs for one equation
PROOF_TERMS = 2_000  # of one polynomial
PROOF_OF_KINKS = 2_000  # operations of an equation whose branches are tested for jumps
PROOF_NOISES = 64  # past it, there are too many pairs to examine
PROOF_NOISES_ON_LOOPS = 8
PROOF_WITH_CONSTANTS = 60  # instructions of a program that is examined anew for new constants

# The points of a sweep that are looked at: where a look is cheap, and where it takes many calls
MANY_POINTS, FEW_POINTS = 256, 8

# One step of `solve`
STEP_OPERATIONS = 60_000
COEFFICIENTS_PER_OPERATION = 6  # zeros that a scheme is handed cost time, but no operations
UNKNOWNS = 24  # real numbers that Newton's method solves for
LOOP_PASSES = 100_000  # of a scheme's own loop
NOISES_IN_TURN = 48  # past it, a splitting takes diagonal noises all at once
MOST_NOISES_IN_TURN = 256
GROUPS_OF_NOISES = 64  # along which a step probes many levels, past which it gets a warning
HALVINGS = 8  # that a scheme may ask for
NORMALS_PER_STEP = 1_000_000
AUTO_STEP_OPERATIONS = 12_000  # a larger step takes too long to compile for a default
AUTO_BRACKETS = 5_000  # states times pairs of noises, past which a default proves nothing of them
# The cost of a default step, in Euler steps, by what a normal number counts as in operations: for
# many paths, and for one, whose arithmetic cannot use the vector lanes.
AUTO_EULER_STEPS = {40: 10, 20: 13}
PLAIN_DERIVATIVE_OPERATIONS = 2_000  # past it, differences are far quicker than exact derivatives

# The drop-in compiles a run only if the calls that it saves repay that
DROP_IN_LEAST_CALLS = 2_000
DROP_IN_FREE_OPERATIONS = 1_000
DROP_IN_CALLS_PER_OPERATION = 20
DROP_IN_OPERATIONS = 30_000

# Tables of coefficients
TENSOR_BYTES = 10**9
QUADRATURE_NODES = 2**15
SUMMED_COEFFICIENTS = 300_000  # for the error of one integral; past it, a bound answers
