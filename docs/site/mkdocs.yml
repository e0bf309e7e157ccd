# `make docs` copies the pages, and the files that they link to, into build/pages. Links then work as in the repository.
site_name: jaxrel
docs_dir: ../../build/pages
site_dir: ../../build/site
use_directory_urls: false # so that the site opens from the disk, with no server
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # which would be fetched from the web
  navigation_depth: 3

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: { noclasses: true }
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false, returns_multiple_items: false }
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - jaxrel: README.md
  - Start:
      - docs/tutorial.md
      - docs/glossary.md
      - docs/examples/pump-station.md
      - docs/examples/safety-function.md
      - docs/examples/erasure-coding.md
      - docs/examples/age-replacement.md
      - docs/examples/robust-spares.md
      - docs/examples/production.md
      - docs/examples/backup-power.md
      - docs/examples/condition-based.md
  - State a system:
      - docs/choosing.md
      - docs/models/components.md
      - docs/table.md
      - docs/prism.md
      - docs/drn.md
      - docs/own-model.md
      - Published systems:
          - docs/models/README.md
          - docs/models/vacation_standby.md
          - docs/models/vacation_unit.md
          - docs/models/crew_standby.md
          - docs/models/k_out_of_n.md
          - docs/models/inspected_unit.md
          - docs/models/replacement_standby.md
  - Study it:
      - docs/simulation.md
      - docs/field-data.md
      - docs/uncertainty.md
      - docs/sweeps.md
      - docs/optimisation.md
      - docs/results.md
      - docs/gpu.md
  - Reference:
      - docs/config.md
      - docs/times.md
      - docs/spreadsheets.md
      - docs/measures.md
      - docs/limits.md
      - docs/commands.md
      - docs/api.md
      - reference.md
      - docs/file-format.md
  - Background:
      - docs/methods.md
      - docs/performance.md
      - docs/architecture.md
