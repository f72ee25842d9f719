site_name: kst
site_description: Stochastic differential equations to high strong order, from plain NumPy functions
theme: readthedocs
nav:
  - Tutorial: index.md
  - Choosing a scheme and q: choosing.md
  - Coming from sdeint: sdeint.md
  - Ensembles: ensembles.md
  - Large systems: large.md
  - Walls and events: events.md
  - Iterated integrals: integrals.md
  - Writing a plugin: plugins.md
  - The mathematics: mathematics.md
  - The paper in the code: paper.md
  - Performance: performance.md
  - Limits: limits.md
  - API reference: api.md
  - Architecture: architecture.md
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins]
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
