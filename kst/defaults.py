"""The plugins that kst turns to when the user names none. No other module names a plugin."""

GENERATOR = "legendre"

# What scheme="auto" and the searches for a tolerance choose from. They judge each by the attributes
# that it declares, and of two that are alike take the earlier.
CANDIDATES = (
    *("euler", "heun", "srk-1.0", "sra-1.5", "sri-1.5", "weak-2.0"),
    *("guarded-1.5", "guarded-2.0", "guarded-2.5", "guarded-3.0"),
    *("taylor-1.0", "taylor-1.5", "taylor-2.0", "taylor-2.5", "taylor-3.0"),
    *("midpoint", "stabilized", "implicit-1.0", "implicit-1.5", "implicit-2.0"),
    *("splitting-2.0", "baoab", "exponential"),
)
LOW_ORDER = {"ito": "euler", "stratonovich": "heun"}  # which take any equation

# What messages suggest
WITHOUT_DERIVATIVES = ("srk-1.0", "sra-1.5", "euler", "heun")  # the first takes any noise
WITHOUT_SPLITTING = "taylor-2.0"
FOR_LARGE_STIFF = "stabilized"

# What `compare` and `kst.testing` run
NOT_COMPARED = {
    *("sdeint-heun", "sdeint-srs2", "sdeint-kp2is", "weak-2.0", "midpoint", "stabilized"),
    *("implicit-1.0", "implicit-1.5", "implicit-2.0", "implicit-2.5"),
    *("splitting-2.0", "baoab", "exponential"),
}
# `kst compare` without a model leaves out those that take long to compile and add little there.
NOT_IN_A_FIRST_RACE = "guarded-1.5", "guarded-2.0", "guarded-2.5", "guarded-3.0", "taylor-3.0"
TO_COMPARE_GENERATORS = "taylor-1.5"
TO_CHECK_GENERATORS = "taylor-2.0"
TO_CHECK_SCHEMES = "taylor-3.0"
PEER_PREFIX = "sdeint"  # of the schemes that plots draw dashed
