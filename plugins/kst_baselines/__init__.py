"""sdeint's own solvers, as schemes of kst."""

from kst_baselines.solvers import SdeintEuler, SdeintHeun, SdeintKP2iS, SdeintSRI2, SdeintSRS2

__all__ = ["SdeintEuler", "SdeintHeun", "SdeintKP2iS", "SdeintSRI2", "SdeintSRS2"]
