site_name: kst
site_description: Stochastic differential equations to a stated accuracy, from plain NumPy functions
theme: readthedocs
nav:
  - Tutorial: index.md
  - Choosing: choosing.md
  - Steps that are right in law: steps.md
  - Tolerances and breaks: tolerances.md
  - Means: means.md
  - Derivatives and fits: derivatives.md
  - Stepping and filters: stepping.md
  - Delays: delays.md
  - Walls and events: events.md
  - Large systems: large.md
  - Roots, Langevin dynamics and linear parts: structure.md
  - Ensembles: ensembles.md
  - Coming from sdeint: sdeint.md
  - Recipes:
      - recipes/pricing.md
      - recipes/rates.md
      - recipes/risk.md
      - recipes/calibration.md
      - recipes/neuron.md
      - recipes/brain.md
      - recipes/reactions.md
      - recipes/oscillators.md
      - recipes/sampling.md
      - recipes/field.md
      - recipes/spectral.md
      - recipes/qubit.md
      - recipes/escape.md
      - recipes/splitting.md
      - recipes/filtering.md
      - recipes/control.md
  - Performance: performance.md
  - Limits: limits.md
  - API reference: api.md
  - Writing a plugin: plugins.md
  - Iterated integrals: integrals.md
  - The mathematics: mathematics.md
  - The paper in the code: paper.md
  - Architecture: architecture.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
