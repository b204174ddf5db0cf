site_name: pyomo-miso
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Getting started:
      - tutorial.md
      - modelling.md
      - cvx.md
      - mimo.md
      - designed.md
  - Solving:
      - options.md
      - forms.md
      - files.md
      - backends.md
      - pricing.md
  - Comparing:
      - scoring.md
      - labels.md
      - sweeps.md
  - Why a bound is true:
      - method.md
      - rewritings.md
      - certificates.md
      - proof.md
      - proof-links.md
      - proof-single-antennas.md
      - proof-uplink.md
      - proof-capacity.md
      - proof-designed.md
      - proof-mimo.md
      - proof-mimo-broadcast.md
  - Reference:
      - benchmarks.md
      - limits.md
      - api.md
      - glossary.md
  - For developers:
      - architecture.md
      - extending.md
      - checks.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
hooks:
  - scripts/typeset.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^construct$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_if_no_docstring: true
            show_bases: false
            show_labels: false
            show_source: false
            docstring_options:
              warn_missing_types: false
