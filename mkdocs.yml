site_name: ddc_torch
site_description: Dynamic discrete choice models and games with unobserved types
strict: true
exclude_docs: /theme/*.py
hooks: [docs/theme/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The site loads nothing from elsewhere, so it works offline.
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra:
  polyfills: [theme/iframe-worker.js]
extra_css: [theme/site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # As GitHub makes anchors, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              # One entry may describe several arguments.
              warn_unknown_params: false
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/own-model.md
      - tutorials/bus-demand.md
      - tutorials/club-stores.md
      - tutorials/careers.md
      - tutorials/tastes.md
      - tutorials/training.md
      - tutorials/neural-utility.md
  - Gallery:
      - gallery/index.md
      - gallery/buses.md
      - gallery/club_stores.md
      - gallery/five_firms.md
      - gallery/cinemas.md
      - gallery/bus_routes.md
      - gallery/careers.md
      - gallery/wages.md
      - gallery/keane_wolpin.md
      - gallery/catsup.md
      - gallery/stockpiling.md
      - gallery/entry_exit.md
      - gallery/entry_game.md
      - gallery/cola.md
  - How to:
      - Write a model:
          - how-to/models.md
          - how-to/continuous.md
          - how-to/life-cycles.md
          - how-to/types.md
          - how-to/games.md
          - how-to/players.md
          - how-to/firms.md
          - how-to/equilibria.md
          - how-to/free.md
          - how-to/shocks.md
          - how-to/wage-offers.md
          - how-to/outcomes.md
          - how-to/hidden.md
          - how-to/hidden-stocks.md
          - how-to/random-coefficients.md
          - how-to/operators.md
      - Read data:
          - how-to/panels.md
          - how-to/missing.md
          - how-to/misreport.md
          - how-to/firm-data.md
          - how-to/files.md
          - how-to/transitions.md
          - how-to/purchases.md
          - how-to/data.md
      - Estimate:
          - how-to/first-state.md
          - how-to/choosing.md
          - how-to/starts.md
          - how-to/weights.md
          - how-to/simulating.md
      - Use the results:
          - how-to/findings.md
          - how-to/inference.md
          - how-to/reports.md
          - how-to/saving.md
          - how-to/counterfactuals.md
          - how-to/paths.md
          - how-to/normalisation.md
          - how-to/demand.md
          - how-to/prices.md
          - how-to/demand-study.md
      - Run at scale:
          - how-to/configuration.md
          - how-to/runs.md
          - how-to/sweeps.md
          - how-to/clusters.md
          - how-to/devices.md
      - Extend:
          - how-to/torch.md
          - how-to/neural-basis.md
          - how-to/extending.md
  - Method:
      - method/method.md
      - method/step-control.md
      - method/score.md
      - method/continuous.md
      - method/normal.md
      - method/notation.md
  - Evidence:
      - replication.md
      - accuracy.md
      - search.md
      - performance.md
      - peers.md
      - benchmark.md
      - limits.md
  - Reference:
      - reference/index.md
      - reference/models.md
      - reference/states.md
      - reference/built-in.md
      - reference/data.md
      - reference/datasets.md
      - reference/solving.md
      - reference/estimating.md
      - reference/results.md
      - reference/counterfactuals.md
      - reference/methods.md
      - reference/training.md
      - reference/errors.md
  - Contributing:
      - contributing.md
      - architecture.md
      - internals.md
      - speed.md
