"""The plugins that kst turns to when the user names none. No other module names a plugin."""

GENERATOR = "legendre"

# What scheme="auto" chooses from
TAYLOR = {3.0: "taylor-3.0", 2.5: "taylor-2.5", 2.0: "taylor-2.0", 1.5: "taylor-1.5"}
GUARDED = {3.0: "guarded-3.0", 2.5: "guarded-2.5", 2.0: "guarded-2.0", 1.5: "guarded-1.5"}
LOW_ORDER = {"ito": "euler", "stratonovich": "heun"}
FOR_COMMUTING_NOISES = "heun"
WITHOUT_DERIVATIVES = "srk-1.0"
FOR_DIAGONAL_NOISE = "sri-1.5"
FOR_ADDITIVE_NOISE = "sra-1.5"
FOR_STIFF = {1.0: "implicit-1.0", 1.5: "implicit-1.5", 2.0: "implicit-2.0"}
FOR_MILDLY_STIFF = "implicit-2.5"
FOR_STIFF_NOISE = "midpoint"
FOR_LARGE_STIFF = "stabilized"
FOR_MEANS = "weak-2.0"
FOR_MEANS_AT_LOW_ORDER = "taylor-1.0"

# What `compare` and `kst.testing` run
NOT_COMPARED = {
    "sdeint-heun",
    "sdeint-srs2",
    "sdeint-kp2is",
    *FOR_STIFF.values(),
    FOR_MILDLY_STIFF,
    FOR_STIFF_NOISE,
    FOR_LARGE_STIFF,
    FOR_MEANS,
}
TO_COMPARE_GENERATORS = "taylor-1.5"
TO_CHECK_GENERATORS = "taylor-2.0"
PEER_PREFIX = "sdeint"  # of the schemes that plots draw dashed
